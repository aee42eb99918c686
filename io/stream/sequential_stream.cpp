#include "io/stream/sequential_stream.h"

#include <algorithm>

#include "io/base/error.h"

namespace diskport {

uint64_t SequentialStream::size() const {
  return is_at_end_ ? std::min(decoded_, damage().trusted_size) : kUnknownSize;
}

ReadableExtent SequentialStream::readable_extent(HostOffset offset, uint64_t length) const {
  for (const auto& segment : recent_) {
    if (segment->kind != Segment::kLost || offset.value() - segment->start >= segment->size)
      continue;
    return {.length = std::min(length, segment->start + segment->size - offset.value()),
            .is_lost = true};
  }
  return File::readable_extent(offset, length);
}

Task<bool> SequentialStream::advance(uint64_t keep_from) {
  while (!recent_.empty() && recent_.front()->start + recent_.front()->size <= keep_from) {
    recent_.pop_front();
  }
  std::optional<Segment> next = co_await decoder_->next();
  is_at_end_ = !next;
  if (is_at_end_) co_return false;
  decoded_ += next->size;
  recent_.push_back(std::make_shared<const Segment>(std::move(*next)));
  co_await on_segment(recent_.back());
  co_return true;
}

void SequentialStream::rewind() {
  if (pace_ == StreamDecoder::Pace::kWholeSegments) {
    fail(ESPIPE, "{}: its structure cannot be read in one pass; decompress it first", name());
  }
  decoder_ = codec_.make_decoder(*compressed_, pace_);
  recent_.clear();
  decoded_ = 0;
  is_at_end_ = false;
}

Task<size_t> SequentialStream::read_some(HostOffset offset, Bytes into) {
  const uint64_t start = offset.value();
  if (start < (recent_.empty() ? decoded_ : recent_.front()->start)) rewind();
  while (decoded_ < start + into.size() && !is_at_end_) {
    co_await advance(start - std::min(start, kLookBack));
  }
  const uint64_t end = std::clamp(size(), start, start + into.size());
  auto next = std::ranges::upper_bound(
      recent_, start, {}, [](const auto& segment) { return segment->start + segment->size; });
  for (uint64_t position = start; position < end; ++next) {
    const Segment& segment = **next;
    const Bytes destination =
        into.subspan(position - start, std::min(end, segment.start + segment.size) - position);
    if (segment.kind == Segment::kLost) {
      zero_bytes(destination);
    } else {
      copy_bytes(segment.bytes().subspan(position - segment.start, destination.size()),
                 destination);
    }
    position += destination.size();
  }
  co_return end - start;
}

}  // namespace diskport
