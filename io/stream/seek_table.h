// The part of an index that makes a compressed stream seekable.
#pragma once

#include "io/index/index_file.h"
#include "io/stream/stream_codec.h"

namespace diskport {

// How to get one segment back.
struct SeekPoint {
  static constexpr size_t kPerPage = 512;

  bool is_stored() const { return input_size == 0; }

  Le64 start{};
  Le32 size{};
  Le64 input_offset{};
  Le32 input_size{};
  Le32
      input_crc{};  // so that an archive that has rotted or changed gives an error, not wrong bytes
  Le32 entry{};
  BlobRef blob;  // the history, or for a stored segment its bytes
};

struct SeekPage {
  Le64 start{};
  BlobRef points;
};

struct LostRange {
  Le64 start{};
  Le64 end{};
};

struct SeekTable {
  Le64 size{};    // of the decoded stream, lost ranges included
  BlobRef pages;  // SeekPage, in order
  BlobRef lost;   // LostRange, in order
};

// The compressed bytes of a segment, as StreamCodec::decode() wants them.
class SegmentInput {
 public:
  explicit SegmentInput(uint64_t size) : buffer_(size + (2 * StreamCodec::kMargin)) {}

  Bytes bytes() const { return StreamCodec::without_margins(with_margins()); }
  Bytes with_margins() const { return buffer_.bytes(); }

 private:
  Buffer buffer_;
};

}  // namespace diskport
