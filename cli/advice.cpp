#include "cli/advice.h"

#include <algorithm>
#include <array>

namespace diskport {
namespace {

struct QemuFlag {
  std::string_view command;
  std::string_view flag;
  std::string_view advice;
};

constexpr std::array kQemuFlags{
    QemuFlag{"serve", "-c", "use `diskport attach PATH`"},
    QemuFlag{"serve", "--connect", "use `diskport attach PATH`"},
    QemuFlag{"serve", "-d", "use `diskport detach DEVICE`"},
    QemuFlag{"serve", "--disconnect", "use `diskport detach DEVICE`"},
    QemuFlag{"serve", "-L", "use `nbdinfo --list URI`"},
    QemuFlag{"check", "-r", "use --repair"},
    QemuFlag{"snapshot", "-l", "use `diskport snapshot list PATH`"},
    QemuFlag{"snapshot", "-c", "use `diskport snapshot create PATH NAME`"},
    QemuFlag{"snapshot", "-a", "use `diskport snapshot revert PATH NAME`"},
    QemuFlag{"snapshot", "-d", "use `diskport snapshot delete PATH NAME`"},
    QemuFlag{"info", "--output", "use --json"},
};

}  // namespace

std::string_view advice_on(std::span<const std::string_view> words, bool lacks_command) {
  const std::string_view command = lacks_command ? "serve" : words.front();
  for (const std::string_view word : words) {
    const auto* match = std::ranges::find_if(kQemuFlags, [&](const QemuFlag& known) {
      return known.command == command && known.flag == word.substr(0, word.find('='));
    });
    if (match != kQemuFlags.end()) return match->advice;
  }
  return lacks_command ? "start with a command, as in `diskport serve PATH`; see --help"
                       : "see --help";
}

}  // namespace diskport
