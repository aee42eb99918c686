#include "io/remote/rbd/rbd_pin.h"

#include "io/base/error.h"
#include "io/remote/rbd/rbd_lock.h"

namespace diskport {

RbdPin::RbdPin(std::shared_ptr<const RbdImage> image, bool accepts_writers)
    : image_(std::move(image)),
      header_(image_->header_name()),
      accepts_changes_(accepts_writers || !image_->name().snapshot.empty()),
      identity_(image_->identity()),
      size_(image_->size()) {
  const std::optional<Traces> traces = find_traces();
  if (!traces) fail(EIO, "{}: it has just been changed; try again", image_->name().text());
  traces_ = *traces;
}

// Whoever takes the lock locks the object map too, so where there is one, its version settles the
// matter. Otherwise the only change that is known to be harmless is a reader's: librbd records the
// time of a read in the header, once a minute.
bool RbdPin::Traces::rule_out_a_writer_since(const Traces& earlier) const {
  return !is_locked && object_map_version == earlier.object_map_version &&
         modification_time == earlier.modification_time &&
         (object_map_version || access_time != earlier.access_time);
}

std::optional<RbdPin::Traces> RbdPin::find_traces() const try {
  // The traces are of one version only if the header stays the same while they are gathered.
  constexpr int kMaxAttempts = 10;
  for (int attempt = 0; attempt < kMaxAttempts; ++attempt) {
    Traces traces{.header_version = image_->version_of(header_)};
    const RbdImage now = image_->reopened();
    if (now.identity() != identity_ || now.size() < size_) return std::nullopt;
    if (accepts_changes_) return traces;
    traces.is_locked = was_locked(now);
    if (const std::optional<std::string> object_map = now.object_map_name())
      traces.object_map_version = now.version_of(*object_map);
    traces.access_time = now.access_time();
    traces.modification_time = now.modification_time();
    if (image_->version_of(header_) == traces.header_version) return traces;
  }
  fail(EIO, "{}: other clients keep changing it; give a snapshot of it", image_->name().text());
} catch (const Error& error) {
  if (error.code() != ENOENT) throw;
  return std::nullopt;
}

// One look at the header serves all requests that have come before it.
Task<> RbdPin::require_same_version(TimedCalls& calls) {
  const auto check = [this, request = ++requests_] {
    const std::lock_guard lock(mutex_);
    if (checked_requests_ >= request) return;
    const uint64_t requests = requests_;
    check_version();
    checked_requests_ = requests;
  };
  const bool is_in_time = co_await calls.perform_on(checker_, check);
  if (!is_in_time) fail_as_timed_out(image_->name(), "examine it");
}

void RbdPin::check_version() {
  if (image_->version_of(header_) == traces_.header_version) return;
  const std::string name = image_->name().text();
  const std::optional<Traces> traces = find_traces();
  if (!traces)
    fail(EIO, "{}: it has been shrunk or removed while it was open; restart diskport", name);
  if (!accepts_changes_ && !traces->rule_out_a_writer_since(traces_)) {
    fail(EIO,
         "{}: another client has locked or changed it while it was open; start again, and if it is "
         "in use, give a snapshot of it",
         name);
  }
  traces_ = *traces;
}

}  // namespace diskport
