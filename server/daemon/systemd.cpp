#include "server/daemon/systemd.h"

#include <fmt/format.h>
#include <systemd/sd-daemon.h>

#include <algorithm>
#include <charconv>
#include <cstdlib>

namespace diskport::systemd {
namespace {

// A stored descriptor is named "kept", its place in its group as one digit, and the group's number.
// The names are short because all of them have to fit in one environment variable.
constexpr std::string_view kStoredPrefix = "kept";
constexpr size_t kMaxGroupSize = 3;

std::string stored_name(uint64_t number, size_t place) {
  return fmt::format("{}{}{:x}", kStoredPrefix, place, number);
}

// systemd sets this from version 254 on, and the units set it for earlier ones.
bool has_store() { return secure_getenv("FDSTORE") != nullptr; }

void add_stored(std::string_view name, UniqueFd fd, StoredDescriptors& stored) {
  name.remove_prefix(kStoredPrefix.size());
  const size_t place = std::min<size_t>(name.front() - '0', kMaxGroupSize - 1);
  uint64_t number = 0;
  std::from_chars(name.begin() + 1, name.end(), number, 16);
  std::vector<UniqueFd>& group = stored[number];
  group.resize(std::max(group.size(), place + 1));
  group[place] = std::move(fd);
}

}  // namespace

PassedDescriptors take_descriptors() {
  char** names = nullptr;
  const int count = sd_listen_fds_with_names(/*unset_environment=*/1, &names);
  PassedDescriptors passed;
  for (int index = 0; index < count; ++index) {
    UniqueFd fd(SD_LISTEN_FDS_START + index);
    const std::string_view name = names[index];
    if (name.size() > kStoredPrefix.size() && name.starts_with(kStoredPrefix) &&
        sd_is_socket(fd.get(), AF_UNSPEC, 0, -1) == 0) {
      add_stored(name, std::move(fd), passed.stored);
    } else {
      passed.sockets.push_back(std::move(fd));
    }
    free(names[index]);
  }
  free(static_cast<void*>(names));
  for (auto& [number, group] : passed.stored) {
    if (!std::ranges::all_of(group, &UniqueFd::operator bool)) group.clear();
  }
  return passed;
}

// The first goes last, so that a group which has been cut short has a gap.
void store_descriptors(uint64_t number, std::span<const int> descriptors) {
  if (!has_store()) return;
  for (size_t place = descriptors.size(); place-- > 0;) {
    const std::string state = "FDSTORE=1\nFDPOLL=0\nFDNAME=" + stored_name(number, place);
    sd_pid_notify_with_fds(0, 0, state.c_str(), &descriptors[place], 1);
  }
}

void forget_descriptors(uint64_t number) {
  if (!has_store()) return;
  for (size_t place = 0; place < kMaxGroupSize; ++place)
    notify(("FDSTOREREMOVE=1\nFDNAME=" + stored_name(number, place)).c_str());
}

bool is_supervised() { return secure_getenv("NOTIFY_SOCKET") != nullptr; }

void notify(const char* state) { sd_notify(0, state); }

std::optional<std::chrono::microseconds> watchdog_interval() {
  constexpr uint64_t kNotificationsPerTimeout = 3;
  uint64_t limit = 0;
  if (sd_watchdog_enabled(0, &limit) <= 0) return std::nullopt;
  return std::chrono::microseconds(limit / kNotificationsPerTimeout);
}

}  // namespace diskport::systemd
