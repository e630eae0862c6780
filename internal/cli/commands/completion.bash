# bash completion for pillion. Bash splits words at = and : and leaves their quotes on, so pillion reads the line itself.
__start_pillion() {
	local lines
	mapfile -t lines < <("${COMP_WORDS[0]/#\~/$HOME}" __complete-bash "${COMP_LINE:0:COMP_POINT}" "${2-${COMP_WORDS[COMP_CWORD]}}" 2>/dev/null)
	COMPREPLY=("${lines[@]:1}")
	# shellcheck disable=SC2086 # A list of options.
	[[ -z ${lines[0]-} ]] || compopt ${lines[0]} 2>/dev/null
	return 0
}
complete -F __start_pillion pillion
