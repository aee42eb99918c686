#include "io/stream/stream_indexer.h"

#include "io/async/offload.h"
#include "io/base/compression.h"

namespace diskport {
namespace {

// Each holds a segment twice over, and two keep pace with the decoder.
constexpr size_t kMaxPendingPoints = 2;
// Histories are most of an index, and small enough to afford the better level.
constexpr int kHistoryLevel = 3;

bool can_restart(const StreamCodec& codec, const Segment& segment, const SegmentInput& input) {
  if (segment.kind != Segment::kMayRestart) return segment.kind == Segment::kRestartable;
  const Buffer trial(segment.size);
  return codec.decode(segment.entry, segment.history, input.with_margins(), trial.bytes()) &&
         std::memcmp(trial.data(), segment.buffer.data(), segment.size) == 0;
}

}  // namespace

Task<> StreamIndexer::on_segment(std::shared_ptr<const Segment> segment) {
  if (segment->kind == Segment::kLost) {
    note_lost(segment->start - segment->distrusted, segment->start + segment->size);
    co_return;
  }
  if (pending_.size() == kMaxPendingPoints) co_await take_oldest_point();
  pending_.emplace_back(make_seek_point(std::move(segment))).start();
  co_await Yield();
}

Task<SeekPoint> StreamIndexer::make_seek_point(std::shared_ptr<const Segment> segment) {
  SeekPoint point;
  point.start = segment->start;
  point.size = static_cast<uint32_t>(segment->size);
  PackedBlob blob;
  {
    const bool is_reachable = segment->kind != Segment::kUnreachable;
    const SegmentInput input(is_reachable ? segment->input_end - segment->input_start : 0);
    co_await compressed().read(segment->input_start, input.bytes());
    blob = co_await run_compute([&] {
      if (!can_restart(codec(), *segment, input)) return PackedBlob::of(segment->bytes());
      point.input_offset = segment->input_start.value();
      point.input_size = static_cast<uint32_t>(input.bytes().size());
      point.input_crc = crc32_of(input.bytes());
      point.entry = segment->entry;
      return PackedBlob::of(segment->history, kHistoryLevel);
    });
  }
  segment.reset();
  point.blob = co_await index_.append(std::move(blob));
  co_return point;
}

Task<> StreamIndexer::take_oldest_point() {
  Task<SeekPoint> oldest = std::move(pending_.front());
  pending_.pop_front();
  const SeekPoint point = co_await oldest;
  page_.push_back(point);
  if (page_.size() == SeekPoint::kPerPage) co_await store_page();
}

Task<> StreamIndexer::store_page() {
  const BlobRef points = co_await index_.append(bytes_of_array(page_));
  pages_.push_back({page_.front().start, points});
  page_.clear();
}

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
