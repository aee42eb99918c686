#include "cli/advice.h"

#include <algorithm>
#include <array>

namespace diskport {
namespace {

struct Habit {
  std::string_view command;
  std::string_view flag;
  std::string_view advice;
};

constexpr std::array kHabits{
    Habit{"serve", "-c", "use `diskport attach PATH`"},
    Habit{"serve", "--connect", "use `diskport attach PATH`"},
    Habit{"serve", "-d", "use `diskport detach DEVICE`"},
    Habit{"serve", "--disconnect", "use `diskport detach DEVICE`"},
    Habit{"serve", "-n", "use --cache=none"},
    Habit{"serve", "--nocache", "use --cache=none"},
    Habit{"serve", "-L", "use `nbdinfo --list URI`"},
    Habit{"serve", "--object", "use --passphrase-file, --tls-certificates or --tls-psk"},
    Habit{"check", "-r", "use --repair"},
    Habit{"snapshot", "-l", "use `diskport snapshot list PATH`"},
    Habit{"snapshot", "-c", "use `diskport snapshot create PATH NAME`"},
    Habit{"snapshot", "-a", "use `diskport snapshot revert PATH NAME`"},
    Habit{"snapshot", "-d", "use `diskport snapshot delete PATH NAME`"},
    Habit{"info", "--output", "use --json"},
};

}  // namespace

std::string_view advice_on(std::span<const std::string_view> words, bool lacks_command) {
  const std::string_view command = lacks_command ? "serve" : words.front();
  for (const std::string_view word : words) {
    const auto* habit = std::ranges::find_if(kHabits, [&](const Habit& known) {
      return known.command == command && known.flag == word.substr(0, word.find('='));
    });
    if (habit != kHabits.end()) return habit->advice;
  }
  return lacks_command ? "start with a command, as in `diskport serve PATH`; see --help"
                       : "see --help";
}

}  // namespace diskport
