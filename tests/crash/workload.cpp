#include "tests/crash/workload.h"

#include "io/base/parsing.h"

namespace diskport::test {
namespace {

constexpr size_t kClients = 3;
// Each window is divided into four stripes, and each stripe belongs to one client, so the
// changes to a sector are in a known order. Stripes begin inside clusters, so clients do share
// clusters.
constexpr std::array<size_t, 5> kStripeStarts{0, 13, 75, 104, TestImage::kWindowSectors};

}  // namespace

Task<bool> Workload::succeeds(Task<> request) {
  try {
    co_await request;
    co_return true;
  } catch (const Error& error) {
    errors_.push_back(error.code());
  }
  co_return false;
}

Task<bool> Workload::succeeds_without_space(Task<> request, std::string_view name) {
  const bool is_done = co_await succeeds(std::move(request));
  if (!is_done && storage_.is_injecting_no_error()) complaint_ = fmt::format("a {} failed", name);
  co_return is_done;
}

Task<std::string> Workload::run(Safekeeping safekeeping,
                                std::function<Task<>(OpenedImage&)> admin) {
  TestImage::Opened opened;
  Task<TestImage::Opened> opening =
      test_image_.open(storage_.file(0), storage_.file(1), true, {}, std::move(safekeeping));
  const bool is_open = co_await succeeds_without_space(assign(opened, std::move(opening)), "start");
  if (!is_open) co_return complaint_;
  std::vector<Task<>> clients;
  clients.reserve(kClients + 1);
  for (size_t client = 0; client < kClients; ++client)
    clients.push_back(act_as_client(*opened.disk, client));
  if (admin) clients.push_back(admin(opened.image));
  co_await when_all(clients);
  const Time closing = storage_.tick();
  const bool is_closed = co_await succeeds_without_space(opened.disk->close(), "close");
  if (is_closed) {
    closed_ = storage_.tick();
    flushes_.push_back({closing, closed_});
  }
  co_return complaint_;
}

Task<> Workload::act_as_client(Disk& disk, size_t client) {
  for (size_t step = 0; step < steps_; ++step) {
    const uint64_t choice = random_() % 24;
    if (choice == 0) {
      co_await succeeds_without_space(disk.mark_clean(), "commit");
    } else if (choice < 4) {
      co_await flush(disk);
    } else {
      const size_t stripe = client + (kClients * (random_() % 4));
      const size_t window_start = stripe / 4 * TestImage::kWindowSectors;
      const size_t length = kStripeStarts[(stripe % 4) + 1] - kStripeStarts[stripe % 4];
      const size_t skip = random_() % 3 == 0 ? 0 : random_() % length;
      const size_t count = std::min(
          length - skip, 1 + (random_() % (flushes_each_change_ || random_() % 2 == 0 ? 4 : 90)));
      co_await change(disk, window_start + kStripeStarts[stripe % 4] + skip, count);
      if (choice == 4 || flushes_each_change_)
        co_await flush(disk);  // This stands for a request with FUA.
    }
  }
}

Task<> Workload::change(Disk& disk, size_t first, size_t count) {
  const uint64_t choice = random_() % (flushes_each_change_ ? 40 : 8);
  const bool is_trim = choice < 2;
  const Version version = choice < 4 ? kZeros : next_version_++;
  const GuestOffset offset = test_image_.offset_of(first);
  const Buffer data(count * kSectorSize);
  TestImage::stamp(offset, version, data.bytes());
  for (size_t sector = first; sector < first + count; ++sector) {
    history_[sector].push_back({version, storage_.tick()});
    first_requests_[sector] = std::min(first_requests_[sector], storage_.now());
  }

  std::optional<Task<>> request;
  if (is_trim) request = disk.trim(offset, data.size());
  if (choice == 2) request = disk.zero(offset, data.size(), ZeroMode::kUnmap);
  if (choice == 3)
    request =
        disk.zero(offset, data.size(), count % 2 == 0 ? ZeroMode::kAllocate : ZeroMode::kKeep);
  if (!request) request = disk.write(offset, data.bytes());
  Task<bool> attempting =
      is_trim ? succeeds_without_space(std::move(*request), "trim") : succeeds(std::move(*request));
  bool is_done = co_await attempting;
  const Time acknowledged = storage_.tick();
  std::vector<Version> now;
  if (is_done) is_done = co_await succeeds(assign(now, test_image_.read(disk, first, count)));
  for (size_t index = 0; is_done && index < count; ++index) {
    Attempt& attempt = history_[first + index].back();
    if (now[index] == version) {
      attempt.acknowledged = acknowledged;
    } else if (is_trim) {
      history_[first + index].pop_back();  // A crash must not carry out a declined trim.
    } else {
      complaint_ = fmt::format("sector {} does not read back", first + index);
    }
  }
}

Task<> Workload::flush(Disk& disk) {
  const Time begun = storage_.tick();
  const bool follows_failed_sync = storage_.has_failed_to_sync();
  const bool is_done = co_await succeeds_without_space(disk.flush(), "flush");
  if (is_done) flushes_.push_back({begun, storage_.tick()});
  if (is_done && follows_failed_sync) complaint_ = "a flush succeeded after a sync had failed";
}

// A sector may hold the version from any request begun by `moment`, unless a later request for
// that sector was acknowledged before a completed flush began.
std::string Workload::judge(const std::vector<Version>& versions, Time moment) const {
  Time flushed = 0;
  for (const Flush& flush : flushes_) {
    if (flush.acknowledged <= moment) flushed = std::max(flushed, flush.begun);
  }
  return judge(versions, moment, flushed);
}

std::string Workload::judge(const std::vector<Version>& versions, Time moment, Time flushed) const {
  for (size_t sector = 0; sector < versions.size(); ++sector) {
    bool is_allowed = versions[sector] == test_image_.original()[sector];
    for (const Attempt& attempt : history_[sector]) {
      if (attempt.begun > moment) break;
      is_allowed =
          versions[sector] == attempt.version || (is_allowed && attempt.acknowledged > flushed);
    }
    if (!is_allowed) return fmt::format("sector {} holds version {}", sector, versions[sector]);
  }
  return "";
}

std::string broken_promise(const TestImage& test_image, const Workload& workload,
                           const RecoveredState& found, Time moment) {
  if (!found.failure.empty()) return found.failure;
  if (found.before.corruptions != 0) return found.before.messages.front();
  if (found.after.corruptions != 0) return found.after.messages.front();
  for (const auto& snapshot : found.snapshots) {
    if (snapshot.second != test_image.original()) return "the snapshot has changed";
  }
  for (const auto& bitmap : found.bitmaps) {
    for (size_t sector = 0; sector < TestImage::kSectors; ++sector) {
      if (found.disk[sector] != test_image.original()[sector] && !bitmap.second[sector])
        return "a bitmap misses a change";
    }
  }
  if (moment >= workload.closed() && (found.was_dirty || found.inconsistent_bitmaps != 0))
    return "the close was not clean";
  return workload.judge(found.disk, moment);
}

uint64_t wanted_crash_states() {
  const char* wanted = secure_getenv("DISKPORT_CRASH_STATES");
  return wanted != nullptr ? parse_number(wanted, 1, UINT32_MAX) : 30'000;
}

}  // namespace diskport::test
