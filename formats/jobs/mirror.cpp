#include "formats/jobs/mirror.h"

#include "formats/jobs/copying.h"
#include "formats/jobs/differences.h"

namespace diskport {
namespace {

constexpr uint64_t kMirrorUnit = 64 * kKiB;
constexpr uint64_t kSmallRest = 4 * kMiB;

}  // namespace

Mirror::Mirror(Job& job, std::shared_ptr<Disk> source, std::shared_ptr<Disk> target,
               std::string path)
    : job_(job),
      source_(std::move(source)),
      target_(std::move(target)),
      path_(std::move(path)),
      changes_(no_changes()) {}

std::shared_ptr<DirtyBitmap> Mirror::no_changes() const {
  return std::make_shared<DirtyBitmap>(source_->size(), kMirrorUnit);
}

uint64_t Mirror::dirty_bytes(const DirtyBitmap& units) const {
  uint64_t bytes = 0;
  for (GuestOffset offset; offset.value() < source_->size();) {
    const DirtyBitmap::Extent extent = units.extent_at(offset, source_->size() - offset.value());
    bytes += extent.is_dirty ? extent.length : 0;
    offset += extent.length;
  }
  return bytes;
}

Task<> Mirror::catch_up() {
  std::shared_ptr<DirtyBitmap> units = no_changes();
  co_await mark_data(*source_, *DirtyBitmap::all_dirty(), *units);
  if (path_.empty()) co_await zero_all_but(*units);
  for (bool is_last = false;;) {
    const uint64_t bytes = dirty_bytes(*units);
    total_ += bytes;
    co_await copy_pass(*units);
    if (is_last) break;
    const std::lock_guard lock(mutex_);
    const uint64_t rest = dirty_bytes(*changes_);
    is_last = rest <= kSmallRest || rest > bytes / 2;
    units = std::exchange(changes_, is_last ? nullptr : no_changes());
  }
  require_equal();
}

// What a device had before must show neither in the disk's holes nor after its end.
Task<> Mirror::zero_all_but(const DirtyBitmap& units) {
  constexpr uint64_t kZeroingStep = 256 * kMiB;
  const uint64_t total = dirty_bytes(units);
  for (uint64_t offset = 0; offset < target_->size();) {
    job_.report(0, total);
    DirtyBitmap::Extent extent{.length = std::min(kZeroingStep, target_->size() - offset)};
    if (offset < source_->size())
      extent =
          units.extent_at(GuestOffset(offset), std::min(extent.length, source_->size() - offset));
    if (!extent.is_dirty) co_await zero(GuestOffset(offset), extent.length);
    offset += extent.length;
  }
}

void Mirror::require_equal() const {
  const std::lock_guard lock(mutex_);
  if (failure_) std::rethrow_exception(failure_);
}

Task<> Mirror::follow(GuestOffset offset, uint64_t length) {
  {
    const std::lock_guard lock(mutex_);
    if (changes_) changes_->mark(offset, length);
    if (changes_ || failure_) co_return;
  }
  const std::exception_ptr failure = co_await failure_of(copy(offset, length));
  const std::lock_guard lock(mutex_);
  if (!failure_) failure_ = failure;
}

Task<> Mirror::copy_pass(const DirtyBitmap& units) {
  GuestOffset position;
  const Copying copying{.next = [&] { return next_in(units, position); },
                        .bytes_read = [this] { return done_; },
                        .write = std::bind_front(&Mirror::copy_batch, this),
                        .flushed = target_.get(),
                        .rate = job_.rate()};
  co_await copy_batches(copying);
}

// The batch only names its ranges, since they have to be read under the lock.
Task<std::optional<Batch>> Mirror::next_in(const DirtyBitmap& units, GuestOffset& position) {
  require_equal();
  job_.report(done_, total_);
  Batch batch;
  for (uint64_t room = align_up(job_.batch_size(), kMirrorUnit);
       room != 0 && position.value() < source_->size();) {
    const uint64_t rest = source_->size() - position.value();
    DirtyBitmap::Extent extent = units.extent_at(position, std::min(rest, room));
    if (extent.is_dirty) {
      batch.ranges.push_back({0, position, extent.length});
      room -= extent.length;
      done_ += extent.length;
    } else {
      extent = units.extent_at(position, rest);
    }
    position += extent.length;
  }
  if (batch.ranges.empty()) co_return std::nullopt;
  if (!path_.empty()) job_.require_room(path_, job_.batch_size());
  co_return batch;
}

Task<> Mirror::copy_batch(const Batch& batch) {
  for (const PartRange& range : batch.ranges) co_await copy(range.offset, range.length);
}

Task<> Mirror::copy(GuestOffset offset, uint64_t length) {
  const GuestOffset end = offset + length;
  RangeLock::Claim claim(copying_, offset.value(), end.value(), RangeLock::kExclusive);
  co_await claim.granted();
  while (offset < end) {
    const std::vector<BlockStatus> entries =
        co_await source_->status(offset, end - offset, kStatusEntries);
    for (const BlockStatus& entry : entries) {
      Task<> copying = entry.is_zero ? zero(offset, entry.length) : copy_data(offset, entry.length);
      co_await copying;
      offset += entry.length;
    }
  }
}

Task<> Mirror::copy_data(GuestOffset offset, uint64_t length) {
  const Buffer buffer(std::min(length, kBatchSize));
  for (uint64_t done = 0; done < length; done += buffer.size()) {
    const PartRange piece{0, offset + done, std::min(buffer.size(), length - done), buffer.data()};
    co_await source_->read(piece.offset, buffer.bytes().first(piece.length));
    const std::vector<PartRange> runs = split_at_zeros(piece, kMirrorUnit);
    for (const PartRange& run : runs) {
      Task<> writing =
          run.is_zero() ? zero(run.offset, run.length) : target_->write(run.offset, run.bytes());
      co_await writing;
    }
  }
}

// An LVM thin volume has no fast way to zero, and writing zeros would allocate all of it. So on
// such a device, what reads as zeros already is left alone.
Task<> Mirror::zero(GuestOffset offset, uint64_t length) {
  const std::vector<BlockStatus> entries = co_await target_->status(offset, length, 1);
  if (entries.front().is_zero && entries.front().length == length) co_return;
  std::exception_ptr is_slow;
  if (path_.empty())
    is_slow = co_await failure_of(target_->require_fast_zero(offset, length, ZeroMode::kUnmap));
  if (!is_slow) co_return co_await target_->zero(offset, length, ZeroMode::kUnmap);
  const Buffer buffer(std::min(length, kMiB));
  for (uint64_t done = 0; done < length; done += buffer.size()) {
    const Bytes old = buffer.bytes().first(std::min(buffer.size(), length - done));
    co_await target_->read(offset + done, old);
    if (!is_all_zero(old)) co_await target_->zero(offset + done, old.size(), ZeroMode::kUnmap);
  }
}

}  // namespace diskport
