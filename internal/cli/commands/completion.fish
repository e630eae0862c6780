# fish completion for pillion. It removes the escapes that fish puts before the brackets of a path.
function __pillion_complete
    set -l words (commandline -opc)
    set -l typed (commandline -ct | string unescape)
    set -l lines ($words[1] __complete $words[2..] "$typed" 2>/dev/null); or return
    set -l flag (string match -r -- '^-[^=]*=' "$typed")
    for line in $lines[1..-2]
        printf '%s\n' "$flag$line"
    end
    if test "$lines[-1]" = :0
        __fish_complete_path (commandline -ct)
    end
end
complete -c pillion -e
complete -c pillion -f -a '(__pillion_complete)'
