# Turns one command's --help into a man page. scripts/man sets name, section, version and related.

function escaped(text) {
	gsub(/\\/, "\\e", text)
	gsub(/-/, "\\-", text)
	gsub(/'/, "\\(aq", text)
	return "\\&" text
}

/^(Usage|Aliases|Examples|Available Commands|Flags|Global Flags):$/ {
	part = toupper(substr($0, 1, length($0) - 1))
	sub(/AVAILABLE /, "", part)
	sub(/FLAGS/, "OPTIONS", part)
	if (part != "USAGE") body = body ".SH " part "\n"
	next
}
part == "" {
	if ($0 == "") summarised = 1
	if (!summarised) summary = summary " " $0
	description = description ($0 == "" ? ".PP" : escaped($0)) "\n"
	next
}
!/^ / || part == "COMMANDS" && $1 == "help" { next }
{ sub(/^ +/, "") }
part == "USAGE" { synopsis = synopsis escaped($0) "\n"; next }
part ~ /COMMANDS|OPTIONS/ && match($0, /  +/) {
	term = substr($0, 1, RSTART - 1)
	if (part == "COMMANDS") term = name "-" term "(1)"
	body = body ".TP\n\\fB" escaped(term) "\\fR\n" escaped(substr($0, RSTART + RLENGTH)) "\n"
	next
}
{ body = body ".nf\n" escaped($0) "\n.fi\n" }

END {
	sub(/\.( .*)?$/, "", summary)
	sub(/\.PP\n$/, "", description)
	printf ".TH %s %s \"\" \"Pillion %s\"\n.nh\n.ad l\n", toupper(name), section, version
	printf ".SH NAME\n%s \\- %s\n.SH SYNOPSIS\n.nf\n%s.fi\n", name, escaped(substr(summary, 2)), synopsis
	printf ".SH DESCRIPTION\n%s%s.SH SEE ALSO\n%s\n.PP\nThe manual is in /usr/share/doc/pillion.\n", description, body, escaped(related)
}
