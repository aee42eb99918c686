#include "io/stream/seekable_stream.h"

#include <array>

#include "io/async/offload.h"
#include "io/base/compression.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// Decoding pauses only if it saves this much, since a paused decoder takes memory too.
constexpr uint64_t kMinRemainder = 512 * kKiB;

// Returns the last of `entries` that starts at or before `position`, or null.
template <typename Entry>
const Entry* last_from(std::span<const Entry> entries, uint64_t position) {
  const auto after = std::ranges::upper_bound(
      entries, position, {}, [](const Entry& entry) { return entry.start.value(); });
  return after == entries.begin() ? nullptr : &*std::prev(after);
}

}  // namespace

// Keeps the state of the decoder, so that no byte of the segment is decoded twice. The input is
// read again, since holding it would take a good part of the cache.
class SeekableStream::PausedSegment final : public Remainder {
 public:
  PausedSegment(const SeekableStream& stream, SeekPoint point, Buffer history,
                std::unique_ptr<SegmentDecoder> decoder)
      : stream_(stream),
        point_(point),
        history_(std::move(history)),
        decoder_(std::move(decoder)),
        memory_(stream.cache_, history_.size() + SegmentDecoder::kMemory) {}

  Task<> decode() override {
    const Buffer input = co_await stream_.read_input(point_);
    co_await run_compute([&] {
      stream_.require_same_input(point_, input.bytes());
      if (decoder_->decode_to(point_.size, input.bytes()) != point_.size)
        stream_.report_decay(point_);
    });
  }

 private:
  const SeekableStream& stream_;
  const SeekPoint point_;
  const Buffer history_;  // The decoder refers to it.
  const std::unique_ptr<SegmentDecoder> decoder_;
  const Cache::Reservation memory_;
};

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
    : DecodedFile(cache, {.max_block_size = Segment::kMaxSize,
                          .may_spill = true,
                          .is_nested = compressed->is_decoded()}),
      compressed_(std::move(compressed)),
      codec_(codec),
      index_(std::move(index)),
      size_(size),
      cache_(cache),
      points_(cache) {}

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
    fail_as<Damage>("{}: damage to the compressed stream has taken byte {}; use another copy",
                    name(), position);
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

Task<DecodedFile::Block> SeekableStream::block_at(uint64_t position) {
  const SeekPoint point = co_await find_point(position);
  co_return Block{.start = point.start, .size = point.size};
}

Task<Buffer> SeekableStream::read_input(SeekPoint point) const {
  Buffer input(point.input_size);
  co_await compressed_->read(HostOffset(point.input_offset), input.bytes());
  co_return input;
}

void SeekableStream::require_same_input(const SeekPoint& point, ConstBytes input) const {
  if (crc32_of(input) != point.input_crc) report_decay(point);
}

void SeekableStream::report_decay(const SeekPoint& point) const {
  fail_as<Damage>("{}: it has changed or decayed near byte {} since it was indexed; {}", name(),
                  point.input_offset.value(), Remedy::kCheck);
}

Task<DecodedFile::Decoded> SeekableStream::decode(Block block, uint64_t needed) {
  const SeekPoint point = co_await find_point(block.start);
  // The steps run in pairs, so that a lone reader has a second core working for it.
  Buffer blob;
  Buffer input;
  std::array reads{assign(blob, read_blob(point)), assign(input, read_input(point))};
  co_await when_all(reads);
  if (point.is_stored() && blob.size() == point.size) co_return Decoded{.bytes = std::move(blob)};

  Decoded segment;
  const auto decode_input = [&] {
    segment = decode_segment(point, std::move(blob), input.bytes(), needed);
  };
  const auto verify_input = [&] { require_same_input(point, input.bytes()); };
  std::array steps{run_compute(decode_input), run_compute(verify_input)};
  co_await when_all(steps);
  co_return segment;
}

Task<Buffer> SeekableStream::read_blob(SeekPoint point) const {
  const PackedBlob blob = co_await index_->read_packed(point.blob, Segment::kMaxSize);
  co_return co_await run_compute([&] { return index_->unpack(blob); });
}

DecodedFile::Decoded SeekableStream::decode_segment(const SeekPoint& point, Buffer history,
                                                    ConstBytes input, uint64_t needed) const {
  Decoded segment{.bytes = Buffer(point.size)};
  const Bytes out = segment.bytes.bytes();
  std::unique_ptr<SegmentDecoder> decoder = codec_.begin_segment(point.entry, history.bytes(), out);
  if (!decoder) {
    if (!codec_.decode(point.entry, history.bytes(), input, out)) report_decay(point);
    return segment;
  }
  if (point.size - needed < kMinRemainder) needed = point.size;
  segment.length = decoder->decode_to(needed, input);
  if (segment.length < needed) report_decay(point);
  if (segment.length < point.size)
    segment.remainder =
        std::make_unique<PausedSegment>(*this, point, std::move(history), std::move(decoder));
  return segment;
}

Task<size_t> SeekableStream::read_some(HostOffset offset, Bytes into) {
  const uint64_t start = offset.value();
  const uint64_t end = std::clamp(size_, start, start + into.size());
  if (end > start_.size() || !lost_.empty())
    co_return co_await DecodedFile::read_some(offset, into);
  copy_bytes(start_.bytes().subspan(start, end - start), into);
  co_return end - start;
}

}  // namespace diskport
