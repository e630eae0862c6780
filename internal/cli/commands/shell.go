package commands

import (
	"context"
	_ "embed" // the completion scripts
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
)

// cobra's scripts for these shells garble a path with keys.
var (
	//go:embed completion.bash
	bashScript string
	//go:embed completion.zsh
	zshScript string
	//go:embed completion.fish
	fishScript string
)

// bashRequest is the first argument of the call that bashScript makes.
const bashRequest = "__complete-bash"

// addBuiltins adds cobra's help and completion commands now, so that they can be mended.
func addBuiltins(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	for shell, script := range map[string]string{"bash": bashScript, "zsh": zshScript, "fish": fishScript} {
		cmd, _, _ := root.Find([]string{"completion", shell})
		use := "source <(pillion completion " + shell + ")"
		if shell == "fish" {
			use = "pillion completion fish | source"
		}
		cmd.Long = "Print the completion script for " + shell + ". To use it in this shell:\n\n  " + use
		cmd.RunE = func(cmd *cobra.Command, _ []string) error {
			text := script
			if bare, _ := cmd.Flags().GetBool("no-descriptions"); bare {
				text = strings.ReplaceAll(script, " "+cobra.ShellCompRequestCmd+" ", " "+cobra.ShellCompNoDescRequestCmd+" ")
			}
			_, err := io.WriteString(cmd.OutOrStdout(), text)
			return err
		}
	}
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, args []string) error {
		cmd, rest, err := root.Find(args)
		if err == nil && len(rest) > 0 {
			return unknownCommand(cmd, rest[0])
		}
		return err
	}
}

// completeForBash prints the options for compopt, and then each replacement for word, which is how the line ends.
func completeForBash(ctx context.Context, line, word string, out io.Writer, plugins []Plugin) {
	words, _ := shellWords(line)
	before, quote := shellWords(strings.TrimSuffix(line, word))
	if len(words) < 2 {
		return
	}
	typed, kept := words[len(words)-1], before[len(before)-1]
	var answer strings.Builder
	Run(ctx, append([]string{cobra.ShellCompNoDescRequestCmd}, words[1:]...), &answer, io.Discard, plugins...)
	lines := strings.Split(strings.TrimSuffix(answer.String(), "\n"), "\n")
	number, _ := strconv.Atoi(strings.TrimPrefix(lines[len(lines)-1], ":"))
	var options []string
	if cobra.ShellCompDirective(number)&cobra.ShellCompDirectiveNoSpace != 0 {
		options = append(options, "-o nospace")
	}
	if cobra.ShellCompDirective(number)&cobra.ShellCompDirectiveNoFileComp == 0 {
		options = append(options, "-o default")
	}
	fmt.Fprintln(out, strings.Join(options, " "))
	flag := "" // cobra leaves it out of its answers
	if name, _, found := strings.Cut(typed, "="); found && strings.HasPrefix(name, "-") {
		flag = name + "="
	}
	for _, candidate := range lines[:len(lines)-1] {
		if rest, fits := strings.CutPrefix(flag+candidate, kept); fits && strings.HasPrefix(flag+candidate, typed) {
			fmt.Fprintln(out, quoteWithin(quote, rest))
		}
	}
}

// shellWords splits an unfinished line and removes its quotes. The last word may be empty. quote is the one left open, or 0.
func shellWords(line string) (words []string, quote rune) {
	var word strings.Builder
	escaped, begun := false, false
	for _, c := range line {
		switch {
		case escaped:
			if quote == '"' && !strings.ContainsRune("\"\\$`", c) {
				word.WriteByte('\\')
			}
			word.WriteRune(c)
			escaped = false
		case c == '\\' && quote != '\'':
			escaped = true
		case c == quote:
			quote = 0
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		case quote == 0 && (c == ' ' || c == '\t'):
			if begun {
				words = append(words, word.String())
			}
			word.Reset()
			begun = false
			continue
		default:
			word.WriteRune(c)
		}
		begun = true
	}
	return append(words, word.String()), quote
}

// quoteWithin writes text so that it means itself after an open quote, or after none.
func quoteWithin(quote rune, text string) string {
	special := " \"'`\\$&|;<>()[]{}*?!#~"
	switch quote {
	case '\'':
		return strings.ReplaceAll(text, "'", `'\''`)
	case '"':
		text, special = strings.NewReplacer(`"`, `\"`, `\`, `\\`, "$", `\$`, "`", "\\`", "!", `"\!"`).Replace(text), ""
	}
	var b strings.Builder
	for _, c := range text {
		if strings.ContainsRune(special, c) {
			b.WriteByte('\\')
		}
		b.WriteRune(c)
	}
	return b.String()
}

func unknownCommand(parent *cobra.Command, name string) error {
	var names []string
	for _, sub := range parent.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	if names == nil {
		return cli.Usagef("unknown command %q; %s has none below it", name, parent.CommandPath())
	}
	return cli.Usagef("unknown command %q; %s has %s", name, parent.CommandPath(), strings.Join(names, ", "))
}
