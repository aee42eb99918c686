#include "formats/jobs/backfill.h"

#include "formats/image/top_file.h"
#include "formats/jobs/copying.h"

namespace diskport {

Backfill::Backfill(Job& job, const OpenedImage& image, Layers layers, bool records_zeros)
    : job_(job),
      disk_(*image.parts.front().disk),
      path_(image.top->location->is_file() ? image.top->location->canonical_name() : ""),
      layers_(layers),
      records_zeros_(records_zeros),
      cluster_size_(disk_.cluster_size()) {}

Task<bool> Backfill::shows_zeros_anyway(GuestRange range) const {
  if (layers_.kept == nullptr) co_return true;
  co_return co_await layers_.kept->chain().reads_as_zeros(range.offset, range.length);
}

// A depth of 0 may be the zeros past the end of a pulled layer, which hide the kept ones too.
Task<bool> Backfill::is_needed(GuestOffset offset, const BlockStatus& status) const {
  if (status.depth == 1 || status.depth > 1 + layers_.pulled) co_return false;
  if (!status.is_zero) co_return true;
  const bool shows_anyway = co_await shows_zeros_anyway({offset, status.length});
  co_return !shows_anyway;
}

Task<std::vector<GuestRange>> Backfill::next_needed(Disk& view, GuestOffset& position,
                                                    GuestOffset end) const {
  constexpr size_t kEntries = 64;
  end = std::min(end, GuestOffset(view.size()));
  std::vector<GuestRange> ranges;
  uint64_t room = align_up(job_.batch_size(), cluster_size_);
  // A long run of data is not asked about for each batch of it.
  for (uint64_t step = room; position < end && room != 0; step = std::min(2 * step, kGiB)) {
    const std::vector<BlockStatus> entries =
        co_await view.status(position, std::min(step, end - position), kEntries);
    GuestOffset offset = position;
    for (const BlockStatus& entry : entries) {
      const bool needs_it = co_await is_needed(offset, entry);
      const GuestOffset first = std::max(offset.aligned_down(cluster_size_),
                                         ranges.empty() ? GuestOffset(0) : ranges.back().end());
      offset += entry.length;
      if (needs_it && first < offset) {
        const uint64_t length = std::min(room, offset.aligned_up(cluster_size_) - first);
        if (ranges.empty() || ranges.back().end() != first) ranges.push_back({first, 0});
        ranges.back().length += length;
        room -= length;
      }
      if (room == 0) break;
    }
    position = room == 0 ? ranges.back().end() : offset;
  }
  if (!ranges.empty())
    ranges.back().length =
        std::min(ranges.back().length, view.size() - ranges.back().offset.value());
  co_return ranges;
}

Task<uint64_t> Backfill::count_needed(Disk& view) const {
  uint64_t bytes = 0;
  for (GuestOffset position; position.value() < view.size();) {
    const std::vector<BlockStatus> entries =
        co_await view.status(position, view.size() - position.value(), kStatusEntries);
    for (const BlockStatus& entry : entries) {
      const bool needs_it = co_await is_needed(position, entry);
      bytes += needs_it ? entry.length : 0;
      position += entry.length;
    }
  }
  co_return bytes;
}

Task<Batch> Backfill::read(std::vector<GuestRange> ranges) const {
  uint64_t bytes = 0;
  for (const GuestRange& range : ranges) bytes += range.length;
  if (!path_.empty()) job_.require_room(path_, bytes);
  Batch batch{.buffer = Buffer(bytes), .ranges = {}};
  std::vector<Task<>> reads;
  Bytes room = batch.buffer.bytes();
  for (const GuestRange& range : ranges) {
    batch.ranges.push_back({0, range.offset, range.length, room.data()});
    reads.push_back(layers_.below->read(range.offset, room.first(range.length)));
    room = room.subspan(range.length);
  }
  co_await when_all(reads);
  co_return batch;
}

Task<> Backfill::store_run(PartRange run) const {
  if (run.is_zero() && !records_zeros_) {
    const bool shows_anyway = co_await shows_zeros_anyway({run.offset, run.length});
    if (shows_anyway) co_return;
  }
  co_await disk_.backfill(run.offset, {.length = run.length, .data = run.data});
}

Task<> Backfill::store(const Batch& batch) const {
  for (const PartRange& range : batch.ranges) {
    const std::vector<PartRange> runs = split_at_zeros(range, cluster_size_);
    for (const PartRange& run : runs) co_await store_run(run);
  }
}

std::vector<PartRange> split_at_zeros(const PartRange& range, uint64_t unit) {
  Batch runs;
  for (uint64_t done = 0; done < range.length; done += unit) {
    PartRange piece{range.part, range.offset + done, std::min(unit, range.length - done),
                    range.data + done};
    if (is_all_zero(piece.bytes())) piece.data = nullptr;
    runs.add(piece);
  }
  return std::move(runs.ranges);
}

}  // namespace diskport
