#include "server/nbd/reply.h"

#include <array>
#include "io/base/assert.h"

namespace diskport::nbd {

void Reply::put(ConstBytes bytes) {
  const size_t used = headers_.size();
  headers_.resize(used + bytes.size(), boost::container::default_init);
  copy_bytes(bytes, Bytes(headers_.data() + used, bytes.size()));
}

void Reply::put_chunk_header(ChunkType type, uint64_t length, bool is_last) {
  const uint16_t flags = is_last ? kChunkDone : 0;
  if (framing_ == Framing::kExtended) {
    put(bytes_of(ExtendedHeader{.magic = kExtendedChunkMagic,
                                .flags = flags,
                                .type = static_cast<uint16_t>(type),
                                .cookie = request_.cookie,
                                .offset = request_.offset,
                                .length = length}));
  } else {
    put(bytes_of(ChunkHeader{.flags = flags,
                             .type = static_cast<uint16_t>(type),
                             .cookie = request_.cookie,
                             .length = static_cast<uint32_t>(length)}));
  }
}

void Reply::put_data_header(uint64_t position, uint64_t length) {
  put_chunk_header(ChunkType::kOffsetData, sizeof(Be64) + length,
                   position + length == request_.length);
  put(bytes_of(Be64(request_.offset + position)));
}

void Reply::put_fragment(const ReadResult::Fragment& fragment) {
  insertions_.push_back({headers_.size(), &fragment});
  data_size_ += fragment.length;
}

void Reply::set_success() {
  if (framing_ == Framing::kExtended) {
    put_chunk_header(ChunkType::kNone, 0, true);
  } else {
    put(bytes_of(SimpleReply{.cookie = request_.cookie}));
  }
}

void Reply::set_error(Status status, std::string_view message) {
  headers_.clear();
  insertions_.clear();
  read_result_.reset();
  data_size_ = 0;
  is_error_ = true;
  const Be32 code = static_cast<uint32_t>(status);
  if (!is_structured()) {
    put(bytes_of(SimpleReply{.status = code, .cookie = request_.cookie}));
    return;
  }
  put_chunk_header(ChunkType::kError, sizeof(Be32) + sizeof(Be16) + message.size(), true);
  put(bytes_of(code));
  put(bytes_of(Be16(static_cast<uint16_t>(message.size()))));
  put(as_bytes(message));
}

void Reply::set_data_header() {
  if (is_structured()) {
    put_data_header(0, request_.length);
  } else {
    set_success();
  }
}

ReadResult& Reply::make_read_result(PipePool* pipes) {
  return read_result_.emplace(ReadResult::Options{
      .allow_holes = is_structured() && !request_.has(kDontFragment), .pipes = pipes});
}

void Reply::set_data_from_read_result() {
  const auto is_hole = [](const ReadResult::Fragment& fragment) {
    return fragment.kind == ReadResult::Fragment::kHole;
  };
  const std::span<const ReadResult::Fragment> fragments = read_result_->fragments();
  if (!is_structured()) set_success();
  for (auto next = fragments.begin(); next != fragments.end();) {
    if (is_hole(*next)) {
      put_chunk_header(ChunkType::kOffsetHole, sizeof(Be64) + sizeof(Be32),
                       next + 1 == fragments.end());
      put(bytes_of(Be64(request_.offset + next->position)));
      put(bytes_of(Be32(static_cast<uint32_t>(next->length))));
      ++next;
      continue;
    }
    // All the fragments up to the next hole go into one data chunk.
    const auto data_end = std::find_if(next, fragments.end(), is_hole);
    const uint64_t end = data_end == fragments.end() ? request_.length : data_end->position;
    if (is_structured()) put_data_header(next->position, end - next->position);
    for (; next != data_end; ++next) put_fragment(*next);
  }
}

void Reply::add_block_status(uint32_t context, std::span<const StatusDescriptor> descriptors,
                             bool is_last) {
  DISKPORT_ASSERT(is_structured());
  const size_t count = descriptors.size();
  if (framing_ == Framing::kExtended) {
    put_chunk_header(ChunkType::kExtendedBlockStatus,
                     (2 * sizeof(Be32)) + (count * 2 * sizeof(Be64)), is_last);
    put(bytes_of(std::array<Be32, 2>{context, static_cast<uint32_t>(count)}));
    for (const auto& [length, flags] : descriptors)
      put(bytes_of(std::array<Be64, 2>{length, flags}));
  } else {
    put_chunk_header(ChunkType::kBlockStatus, sizeof(Be32) + (count * 2 * sizeof(Be32)), is_last);
    put(bytes_of(Be32(context)));
    for (const auto& [length, flags] : descriptors)
      put(bytes_of(std::array<Be32, 2>{static_cast<uint32_t>(length), flags}));
  }
}

// Even indexes are headers, and odd indexes are fragments of the read result.
Reply::Fragment Reply::fragment(size_t index) const {
  DISKPORT_ASSERT(index < fragment_count());
  const size_t insertion = index / 2;
  if (index % 2 == 1) {
    const ReadResult::Fragment& fragment = *insertions_[insertion].fragment;
    if (fragment.pipe != nullptr)
      return {.bytes = {}, .pipe = fragment.pipe, .length = fragment.length};
    return {.bytes = read_result_->memory_of(fragment), .length = fragment.length};
  }
  const size_t begin = insertion == 0 ? 0 : insertions_[insertion - 1].headers_end;
  const size_t end =
      insertion == insertions_.size() ? headers_.size() : insertions_[insertion].headers_end;
  return {.bytes = {headers_.data() + begin, end - begin}, .length = end - begin};
}

}  // namespace diskport::nbd
