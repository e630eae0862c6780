#compdef pillion
# zsh completion for pillion. It evaluates nothing, since zsh would take the keys of a path for a pattern.
_pillion() {
	local -a lines described options
	local line
	lines=("${(@f)$(${(Q)~words[1]} __complete "${(@Q)words[2,CURRENT-1]}" "${(Q)PREFIX}" 2>/dev/null)}")
	local -i directive=${lines[-1]#:}
	for line in "${(@)lines[1,-2]}"; do
		described+=("${${${line//\\/\\\\}//:/\\:}/$'\t'/:}")
	done
	compset -P '--[^=]#='
	((directive & 2)) && options=(-S '')
	if (($#described)); then
		_describe pillion described "${(@)options}"
	elif ((!(directive & 4))); then
		_files
	fi
}
if [[ $funcstack[1] == _pillion ]]; then _pillion; else compdef _pillion pillion; fi
