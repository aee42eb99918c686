#include "cli/advice.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <vector>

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
    QemuFlag{"serve", "--list", "use `nbdinfo --list URI`"},
    QemuFlag{"serve", "-T", "use -v"},
    QemuFlag{"serve", "--trace", "use -v"},
    QemuFlag{"serve", "-U", "use --force-share"},
    QemuFlag{"serve", "--tls-authz", "use allow-read and allow-write in a file for --config"},
    QemuFlag{"serve", "--selinux-label",
             "create the socket yourself, and pass it as for socket activation"},
    QemuFlag{"attach", "-n", "use --cache=none"},
    QemuFlag{"attach", "-U", "use --force-share"},
    QemuFlag{"attach", "--object", "use --passphrase-file"},
    QemuFlag{"convert", "-U", "use --force-share"},
    QemuFlag{"convert", "-n", "use --force; a block device is written in place"},
    QemuFlag{"convert", "-r", "use --rate"},
    QemuFlag{"info", "-U", "leave it out, since `diskport info` takes no lock"},
    QemuFlag{"info", "--force-share", "leave it out, since `diskport info` takes no lock"},
    QemuFlag{"info", "--backing-chain", "leave it out, since the chain is always shown"},
    QemuFlag{"check", "--output", "use --json"},
    QemuFlag{"check", "-r", "use --repair"},
    QemuFlag{"snapshot", "-l", "use `diskport snapshot list PATH`"},
    QemuFlag{"snapshot", "-c", "use `diskport snapshot create PATH NAME`"},
    QemuFlag{"snapshot", "-a", "use `diskport snapshot revert PATH NAME`"},
    QemuFlag{"snapshot", "-d", "use `diskport snapshot delete PATH NAME`"},
    QemuFlag{"info", "--output", "use --json"},
};

// Counts the characters to insert, delete, replace or swap with a neighbour to turn `a` into `b`.
size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<std::vector<size_t>> cost(a.size() + 1, std::vector<size_t>(b.size() + 1));
  for (size_t i = 0; i <= a.size(); ++i) {
    for (size_t j = 0; j <= b.size(); ++j) {
      if (i == 0 || j == 0) {
        cost[i][j] = i + j;
        continue;
      }
      cost[i][j] = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                             cost[i - 1][j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
        cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
    }
  }
  return cost[a.size()][b.size()];
}

// Returns the known word that `typed` is a slip or an abbreviation of, or "".
std::string_view closest_to(std::string_view typed, std::span<const std::string> known) {
  constexpr size_t kMinLength = 4;
  constexpr size_t kMaxLength = 40;
  if (typed.size() < kMinLength || typed.size() > kMaxLength) return "";
  std::string_view closest;
  size_t least = typed.size() > 2 * kMinLength ? 3 : 2;
  for (const std::string& word : known) {
    const size_t distance = word.starts_with(typed) ? 1 : edit_distance(typed, word);
    if (distance >= least) continue;
    least = distance;
    closest = word;
  }
  return closest;
}

std::string_view advice_for_qemu_flag(std::string_view command, std::string_view flag) {
  // The value of a short flag may be joined to it.
  if (!flag.starts_with("--")) flag = flag.substr(0, 2);
  for (const QemuFlag& known : kQemuFlags) {
    if (known.command == command && known.flag == flag) return known.advice;
  }
  return "";
}

}  // namespace

std::string advice_on(std::string_view command, std::span<const std::string> unexpected,
                      std::span<const std::string> known) {
  for (const std::string_view word : unexpected) {
    const std::string_view name = word.substr(0, word.find('='));
    std::string_view advice = advice_for_qemu_flag(command.empty() ? "serve" : command, name);
    if (!advice.empty()) return std::string(advice);
    advice = closest_to(name, known);
    if (!advice.empty()) return fmt::format("did you mean {}?", advice);
  }
  if (command.empty())
    return "start with a command, as in `diskport serve PATH`; see `diskport help`";
  return fmt::format("see `diskport help {}`", command);
}

}  // namespace diskport
