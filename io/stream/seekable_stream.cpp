#include "io/stream/seekable_stream.h"

#include "io/async/offload.h"
#include "io/base/compression.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// Returns the last of `entries` that starts at or before `position`, or null.
template <typename Entry>
const Entry* last_from(std::span<const Entry> entries, uint64_t position) {
  const auto after = std::ranges::upper_bound(
      entries, position, {}, [](const Entry& entry) { return entry.start.value(); });
  return after == entries.begin() ? nullptr : &*std::prev(after);
}

}  // namespace

Task<std::shared_ptr<File>> SeekableStream::open(std::shared_ptr<File> compressed,
                                                 const StreamCodec& codec,
                                                 std::shared_ptr<IndexFile> index, SeekTable table,
                                                 Cache& cache, Buffer start) {
  auto stream =
      std::make_shared<SeekableStream>(std::move(compressed), codec, index, table.size, cache);
  stream->start_ = std::move(start);
  stream->pages_ = co_await index->read(table.pages);
  stream->lost_ = co_await index->read(table.lost);
  co_return stream;
}

SeekableStream::SeekableStream(std::shared_ptr<File> compressed, const StreamCodec& codec,
                               std::shared_ptr<IndexFile> index, uint64_t size, Cache& cache)
    : compressed_(std::move(compressed)),
      codec_(codec),
      index_(std::move(index)),
      size_(size),
      cache_(cache),
      points_(cache),
      segments_(cache),
      max_decoders_(std::clamp<size_t>(cache.budget() / (4 * Segment::kMaxSize), 1, core_count())),
      decoders_(max_decoders_) {}

ReadableExtent SeekableStream::readable_extent(HostOffset offset, uint64_t length) const {
  const auto lost = array_in<LostRange>(lost_.bytes());
  const auto next = std::ranges::upper_bound(
      lost, offset.value(), {}, [](const LostRange& range) { return range.end.value(); });
  if (next == lost.end()) return File::readable_extent(offset, length);
  const bool is_lost = next->start <= offset.value();
  const uint64_t end = is_lost ? next->end : next->start;
  return {.length = std::min(length, end - offset.value()), .is_lost = is_lost};
}

Task<SeekPoint> SeekableStream::find_point(uint64_t position) {
  if (readable_extent(HostOffset(position), 1).is_lost) {
    fail(EIO, "{}: damage to the compressed stream has taken byte {}; use another copy", name(),
         position);
  }
  const SeekPage* page = last_from(array_in<SeekPage>(pages_.bytes()), position);
  if (page == nullptr) index_->report_damage();
  const Cache::Loader loader = [this, page] {
    return index_->read(page->points, SeekPoint::kPerPage * sizeof(SeekPoint));
  };
  const Cache::Block points = co_await points_.get(page->start, loader);
  const SeekPoint* point = last_from(array_in<SeekPoint>(points->bytes()), position);
  if (point == nullptr || position - point->start >= point->size ||
      point->size > Segment::kMaxSize || point->input_size > Segment::kMaxInputSize) {
    index_->report_damage();
  }
  co_return *point;
}

Task<Cache::Block> SeekableStream::segment_of(SeekPoint point) {
  const Cache::Loader loader = [this, &point] { return decode(point); };
  co_return co_await segments_.get(point.start, loader);
}

Task<Buffer> SeekableStream::decode(SeekPoint point) {
  const auto slot = co_await decoders_.lock();
  const Cache::Reservation memory(
      cache_, Buffer::capacity_for(point.size) + Buffer::capacity_for(point.input_size));
  const PackedBlob blob = co_await index_->read_packed(point.blob, Segment::kMaxSize);
  const SegmentInput input(point.input_size);
  co_await compressed_->read(HostOffset(point.input_offset), input.bytes());
  co_return co_await run_compute([&] {
    Buffer unpacked = index_->unpack(blob);
    if (point.is_stored() && unpacked.size() == point.size) return unpacked;
    Buffer segment(point.size);
    if (crc32_of(input.bytes()) != point.input_crc ||
        !codec_.decode(point.entry, unpacked.bytes(), input.with_margins(), segment.bytes())) {
      fail(EIO, "{}: it has changed or decayed near byte {} since it was indexed; {}", name(),
           point.input_offset.value(), Remedy::kCheck);
    }
    return segment;
  });
}

Task<size_t> SeekableStream::read_some(HostOffset offset, Bytes into) {
  const uint64_t start = offset.value();
  const uint64_t end = std::clamp(size_, start, start + into.size());
  if (end <= start_.size() && lost_.empty()) {
    copy_bytes(start_.bytes().subspan(start, end - start), into);
    co_return end - start;
  }
  const bool is_sequential = pattern_.is_sequential(start, into.size());
  for (uint64_t position = start; position < end;) {
    const SeekPoint point = co_await find_point(position);
    const uint64_t point_end = point.start + point.size;
    Task<Cache::Block> wanted = segment_of(point);
    // Start this segment first, so that it gets a decoder before those that are only read ahead. A
    // failure to read ahead is ignored, since `wanted` has been started and must be awaited.
    wanted.start();
    if (is_sequential && max_decoders_ > 1) {
      co_await failure_of(decode_ahead(point_end, uint64_t{point.size} * (max_decoders_ - 1)));
    }
    const Cache::Block segment = co_await wanted;
    const Bytes destination = into.subspan(position - start, std::min(end, point_end) - position);
    if (segment->size() != point.size) fail(EIO, "{}: its index contradicts itself", name());
    copy_bytes(segment->bytes().subspan(position - point.start, destination.size()), destination);
    position += destination.size();
  }
  co_return end - start;
}

Task<> SeekableStream::prefetch(HostOffset offset, uint64_t length) {
  return decode_ahead(offset.value(), length);
}

Task<> SeekableStream::decode_ahead(uint64_t from, uint64_t length) {
  const uint64_t end = from + length;
  for (size_t count = 0;
       count < max_decoders_ && from < end && !readable_extent(HostOffset(from), 1).is_lost;
       ++count) {
    const SeekPoint point = co_await find_point(from);
    from = point.start + point.size;
    if (segments_.find(point.start)) continue;
    std::unique_lock lock(ahead_mutex_);
    if (ahead_.size() >= 2 * max_decoders_ || !ahead_.insert(point.start).second) continue;
    lock.unlock();
    Scheduler::current().spawn(decode_in_background(shared_from_this(), point));
  }
}

Task<> SeekableStream::decode_in_background(std::shared_ptr<SeekableStream> self, SeekPoint point) {
  try {
    co_await self->segment_of(point);
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
    // A reader that needs the segment will decode it again, and get the error then.
  }
  const std::lock_guard lock(self->ahead_mutex_);
  self->ahead_.erase(point.start);
}

}  // namespace diskport
