# shellcheck shell=bash
# Completion for diskport. It takes the commands, flags and choices from --help.
_diskport() {
  local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} help words
  if [[ $word == = ]]; then
    word=
  elif [[ $previous == = ]]; then
    previous=${COMP_WORDS[COMP_CWORD - 2]}
  fi
  if ((COMP_CWORD == 1)); then
    words="help --help --version $("$1" --help | sed -n '/^Subcommands:/,$s/^  \([a-z][a-z]*\) .*/\1/p')"
  else
    help=$("$1" "${COMP_WORDS[1]}" --help 2>/dev/null)
    if [[ $word == -* ]]; then
      words=$(grep -oP '^  (-\w,)?\K--[\w-]+' <<<"$help")
    elif [[ $previous == -* ]]; then
      words=$(grep -oP -- "^  (-\\w,)?\\Q$previous\\E(,\\S+)? \\K[a-z0-9_]+(\\|[a-z0-9_]+)+" <<<"$help")
    fi
    ((COMP_CWORD == 2)) && words+=" $(grep -oP '^  ACTION.* \K\S+' <<<"$help")"
  fi
  mapfile -t COMPREPLY < <(compgen -W "${words//|/ }" -- "$word")
}
complete -o default -F _diskport diskport
