#include "formats/jobs/copying.h"

#include <deque>
#include <thread>

#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/async/offload.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// Writes bypass the page cache, so this many batches are queued to keep both the decoder and the
// storage busy.
constexpr size_t kBatchesInFlight = 8;
constexpr uint64_t kFlushStep = 128 * kMiB;

class Copier {
 public:
  explicit Copier(const Copying& copying) : copying_(copying) {}

  Task<> run() {
    const std::exception_ptr failure = co_await failure_of(copy());
    while (!writes_.empty()) co_await failure_of(finish_oldest_write());
    const std::exception_ptr failed_flush = co_await failure_of(finish_flush());
    if (failure || failed_flush) std::rethrow_exception(failure ? failure : failed_flush);
  }

 private:
  using Clock = std::chrono::steady_clock;

  Task<> copy() {
    for (;;) {
      const uint64_t read_before = copying_.bytes_read();
      const Clock::time_point start = Clock::now();
      if (copying_.progress != nullptr) copying_.progress->advance_to(read_before);
      std::optional<Batch> batch = co_await copying_.next();
      if (!batch) break;
      const uint64_t moved = std::max(copying_.bytes_read() - read_before, data_in(*batch));
      writes_.emplace_back(write(std::move(*batch))).start();
      unflushed_ += moved;
      if (copying_.flushed != nullptr && unflushed_ >= kFlushStep) {
        unflushed_ = 0;
        co_await finish_flush();
        flush_.emplace(copying_.flushed->flush()).start();
      }
      if (copying_.rate != 0) co_await pace(start, moved);
      while (!writes_.empty() && (writes_.size() > kBatchesInFlight || writes_.front().done()))
        co_await finish_oldest_write();
      // A source that is in the page cache never suspends, and the writes need their turn.
      co_await Yield();
    }
    while (!writes_.empty()) co_await finish_oldest_write();
  }

  static uint64_t data_in(const Batch& batch) {
    uint64_t bytes = 0;
    for (const PartRange& range : batch.ranges) bytes += range.is_zero() ? 0 : range.length;
    return bytes;
  }

  // Time that slow storage has lost is not made up for, since that would be a burst.
  Task<> pace(Clock::time_point start, uint64_t bytes) const {
    const std::chrono::duration<double> share(static_cast<double>(bytes) /
                                              static_cast<double>(copying_.rate));
    return run_blocking([=] { std::this_thread::sleep_until(start + share); });
  }

  Task<> write(Batch batch) const { co_await copying_.write(batch); }

  Task<> finish_flush() {
    if (!flush_) co_return;
    Task<> flush = std::move(*flush_);
    flush_.reset();
    co_await flush;
  }

  Task<> finish_oldest_write() {
    Task<> oldest = std::move(writes_.front());
    writes_.pop_front();
    co_await oldest;
  }

  const Copying& copying_;
  std::deque<Task<>> writes_;  // Started, with the oldest first.
  std::optional<Task<>> flush_;
  uint64_t unflushed_ = 0;
};

}  // namespace

Task<> copy_batches(const Copying& copying) {
  Copier copier(copying);
  co_await copier.run();
}

const Driver* format_by_suffix(const std::string& target) {
  const std::string suffix = suffix_of(target);
  const Driver* named = format_of_name(target, suffix);
  if (named != nullptr && named->can_write()) return named;
  if (find_driver_by_suffix(suffix) == nullptr && !is_stream_suffix(suffix) && suffix != ".qcow")
    return nullptr;
  fail(ENOTSUP, "{}: a {} file cannot be written; name it for {}, or {}", target, suffix,
       list_formats(&Driver::can_write), Remedy::kOutputFormat);
}

// The chunks of a datastore are often more private than its manifests, and only a server knows
// where the backing files of its image are.
bool has_private_sources(const OpenedImage& image) {
  return image.is_secret || image.driver->as_datastore() != nullptr ||
         (image.served && image.files.size() > 1);
}

ChangeWatch::ChangeWatch(const std::vector<LocationPtr>& locations) {
  for (const LocationPtr& location : locations) {
    if (location->is_file() && location->permissions())
      stamps_.emplace_back(location, location->stamp());
  }
}

void ChangeWatch::require_unchanged() const {
  for (const auto& [location, before] : stamps_) {
    const FileStamp now = location->stamp();
    if (now.size == before.size && now.content_version == before.content_version) continue;
    fail(ESTALE, "{}: it has changed while it was read; stop its writer, or {} to accept that",
         location->name(), Remedy::kForceShare);
  }
}

}  // namespace diskport
