#include "formats/jobs/differences.h"

#include "formats/jobs/copying.h"
#include "io/base/log.h"

namespace diskport {
namespace {

class DifferenceReader {
 public:
  explicit DifferenceReader(const Differences& differences)
      : differences_(differences), size_(differences.disk->size()) {
    for (GuestOffset offset; offset.value() < size_;) {
      const DirtyBitmap::Extent extent =
          differences.units->extent_at(offset, size_ - offset.value());
      total_ += extent.is_dirty ? extent.length : 0;
      offset += extent.length;
    }
  }

  uint64_t total() const { return total_; }
  uint64_t bytes_read() const { return bytes_read_; }

  Task<std::optional<Batch>> next() {
    if (differences_.served != nullptr)
      differences_.served->note_progress(position_, bytes_read_, total_);
    Batch batch{.buffer = Buffer(kBatchSize), .ranges = {}};
    const std::vector<PartRange> candidates = take_candidates(batch.buffer.bytes());
    if (candidates.empty()) co_return std::nullopt;
    std::vector<Task<>> reads;
    for (const PartRange& range : candidates) {
      const auto skip = static_cast<size_t>(range.data - batch.buffer.data());
      const Bytes now = batch.buffer.bytes().subspan(skip, range.length);
      reads.push_back(differences_.disk->read(range.offset, now));
      if (differences_.before != nullptr)
        reads.push_back(read_before(range.offset, skip, range.length));
    }
    co_await when_all(reads);
    for (const PartRange& range : candidates) add_different_units(range, batch);
    co_return batch;
  }

 private:
  // Returns the next dirty units, each with its place in `room`.
  std::vector<PartRange> take_candidates(Bytes room) {
    std::vector<PartRange> candidates;
    while (position_.value() < size_ && !room.empty()) {
      const uint64_t rest = size_ - position_.value();
      DirtyBitmap::Extent extent =
          differences_.units->extent_at(position_, std::min(rest, room.size()));
      if (extent.is_dirty) {
        candidates.push_back({0, position_, extent.length, room.data()});
        room = room.subspan(extent.length);
        bytes_read_ += extent.length;
      } else {
        extent = differences_.units->extent_at(position_, rest);
      }
      position_ += extent.length;
    }
    is_unreadable_.assign(kBatchSize / kBackupUnit, false);
    return candidates;
  }

  // What the earlier disk has lost counts as different, so that the copy does not rest on it.
  Task<> read_before(GuestOffset offset, size_t skip, uint64_t length) {
    try {
      co_await differences_.before->read(offset, before_.bytes().subspan(skip, length));
    } catch (const Damage& damage) {
      if (!std::exchange(has_warned_, true)) log::warning("{}", damage.what());
      for (uint64_t done = 0; done < length; done += kBackupUnit)
        is_unreadable_[(skip + done) / kBackupUnit] = true;
    }
  }

  void add_different_units(const PartRange& range, Batch& batch) const {
    for (uint64_t done = 0; done < range.length; done += kBackupUnit) {
      const PartRange unit{0, range.offset + done, std::min(kBackupUnit, range.length - done),
                           range.data + done};
      const auto skip = static_cast<size_t>(unit.data - batch.buffer.data());
      if (differences_.before == nullptr || is_unreadable_[skip / kBackupUnit] ||
          std::memcmp(unit.data, before_.data() + skip, unit.length) != 0)
        batch.add(unit);
    }
  }

  const Differences& differences_;
  const uint64_t size_;
  uint64_t total_ = 0;
  uint64_t bytes_read_ = 0;
  GuestOffset position_;
  // These are laid out like the buffer of the latest batch.
  const Buffer before_{kBatchSize};
  std::vector<bool> is_unreadable_;
  bool has_warned_ = false;
};

}  // namespace

Task<> mark_data(Disk& disk, const DirtyBitmap& among, DirtyBitmap& units) {
  // Asking about a short range would take about as long as reading it.
  constexpr uint64_t kMinLengthToAsk = 1 * kMiB;
  for (GuestOffset offset; offset.value() < disk.size();) {
    const DirtyBitmap::Extent extent = among.extent_at(offset, disk.size() - offset.value());
    const GuestOffset end = offset + extent.length;
    if (extent.is_dirty && extent.length < kMinLengthToAsk) units.mark(offset, extent.length);
    while (extent.is_dirty && extent.length >= kMinLengthToAsk && offset < end) {
      const std::vector<BlockStatus> entries =
          co_await disk.status(offset, end - offset, kStatusEntries);
      for (const BlockStatus& entry : entries) {
        if (!entry.is_zero) units.mark(offset, entry.length);
        offset += entry.length;
      }
    }
    offset = end;
  }
}

Task<uint64_t> copy_differences(const Differences& differences,
                                std::function<Task<>(std::span<const PartRange>)> write) {
  DifferenceReader reader(differences);
  Progress progress(differences.name, differences.activity, reader.total(),
                    std::chrono::seconds(1));
  const Copying copying{.next = [&] { return reader.next(); },
                        .bytes_read = [&] { return reader.bytes_read(); },
                        .write = [&](const Batch& batch) { return write(batch.ranges); },
                        .progress = &progress,
                        .rate = differences.rate};
  co_await copy_batches(copying);
  progress.finish();
  co_return reader.bytes_read();
}

}  // namespace diskport
