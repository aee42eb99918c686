#include "io/stream/stream_indexer.h"

#include "io/async/offload.h"
#include "io/base/assert.h"
#include "io/base/compression.h"

namespace diskport {
namespace {

// Each point in progress holds its segment and a trial copy, and two are enough to keep up with the
// decoder.
constexpr size_t kMaxPendingPoints = 2;
// Histories make up most of an index. Level 4 would save 1% of it, and take twice as long.
constexpr int kHistoryLevel = 3;

// A trial can succeed and still give other bytes, so its output is compared.
bool decodes_with(ConstBytes history, const StreamCodec& codec, const Segment& segment,
                  ConstBytes input) {
  const Buffer trial(segment.size);
  return codec.decode(segment.entry, history, input, trial.bytes()) &&
         std::memcmp(trial.data(), segment.buffer.data(), segment.size) == 0;
}

// Whether the segment can be decoded by itself.
bool can_restart(const StreamCodec& codec, const Segment& segment, ConstBytes input) {
  if (segment.kind != Segment::kMayRestart) return segment.kind == Segment::kRestartable;
  return decodes_with(segment.history, codec, segment, input);
}

// A history that does not compress, such as encrypted data, takes the most room. It is also the
// least likely to be referred to, so it is left out if the segment decodes without it.
PackedBlob pack_history(const StreamCodec& codec, const Segment& segment, ConstBytes input) {
  PackedBlob packed = PackedBlob::of(segment.history, kHistoryLevel);
  const bool is_incompressible = packed.stored.size() > packed.size / 16 * 15;
  if (is_incompressible && decodes_with({}, codec, segment, input)) return {};
  return packed;
}

}  // namespace

Task<> StreamIndexer::on_segment(std::shared_ptr<const Segment> segment) {
  if (segment->kind == Segment::kLost) {
    note_lost(segment->start - segment->distrusted, segment->start + segment->size);
    co_return;
  }
  if (pending_.size() == kMaxPendingPoints) co_await take_oldest_point();
  pending_.emplace_back(make_seek_point(std::move(segment))).start();
  // The decoder rarely suspends. Yielding lets the tasks in progress take their next step.
  co_await Yield();
}

Task<SeekPoint> StreamIndexer::make_seek_point(std::shared_ptr<const Segment> segment) {
  SeekPoint point;
  point.start = segment->start;
  point.size = static_cast<uint32_t>(segment->size);
  PackedBlob blob;
  {
    // The decoder does not keep its input, so the compressed bytes are read again.
    const bool is_reachable = segment->kind != Segment::kUnreachable;
    const Buffer input(is_reachable ? segment->input_end - segment->input_start : 0);
    co_await compressed().read(segment->input_start, input.bytes());
    blob = co_await run_compute([&] {
      if (!can_restart(codec(), *segment, input.bytes())) return PackedBlob::of(segment->bytes());
      point.input_offset = segment->input_start.value();
      point.input_size = static_cast<uint32_t>(input.bytes().size());
      point.input_crc = crc32_of(input.bytes());
      point.entry = segment->entry;
      return pack_history(codec(), *segment, input.bytes());
    });
  }
  // Release the segment, like the input above, before waiting for the write.
  segment.reset();
  point.blob = co_await index_.append(std::move(blob));
  co_return point;
}

// Points may finish in any order, but are taken in stream order because pages must be sorted.
Task<> StreamIndexer::take_oldest_point() {
  DISKPORT_ASSERT(!pending_.empty());
  // Remove the task before awaiting it, so that abandon() does not await it again if it throws.
  Task<SeekPoint> oldest = std::move(pending_.front());
  pending_.pop_front();
  const SeekPoint point = co_await oldest;
  page_.push_back(point);
  if (page_.size() == SeekPoint::kPerPage) co_await store_page();
}

Task<> StreamIndexer::store_page() {
  DISKPORT_ASSERT(!page_.empty());
  const BlobRef points = co_await index_.append(bytes_of_array(page_));
  pages_.push_back({page_.front().start, points});
  page_.clear();
}

// A range can reach back over earlier ones by its distrusted bytes, and is then merged with them.
void StreamIndexer::note_lost(uint64_t start, uint64_t end) {
  while (!lost_.empty() && lost_.back().end >= start) {
    start = std::min(start, lost_.back().start.value());
    lost_.pop_back();
  }
  lost_.push_back({start, end});
}

Task<SeekTable> StreamIndexer::finish() {
  for (bool more = true; more;) more = co_await advance(UINT64_MAX);
  while (!pending_.empty()) co_await take_oldest_point();
  if (!page_.empty()) co_await store_page();
  SeekTable table;
  // A damaged stream keeps the size that it declares, and the missing end becomes a lost range.
  table.size = std::max(size(), damage().cause.empty() ? 0 : damage().declared_size);
  if (has_unknown_end()) table.size = align_up(size() + 1, kMiB);
  if (table.size > size()) note_lost(size(), table.size);
  table.pages = co_await index_.append(bytes_of_array(pages_));
  table.lost = co_await index_.append(bytes_of_array(lost_));
  co_return table;
}

Task<> StreamIndexer::abandon() {
  while (!pending_.empty()) co_await failure_of(take_oldest_point());
}

}  // namespace diskport
