// The structures in an index that make a compressed stream seekable. A SeekTable refers to a list
// of SeekPages, and each of those to up to kPerPage SeekPoints, which are loaded on demand.
#pragma once

#include "io/index/index_file.h"
#include "io/stream/stream_codec.h"

namespace diskport {

// Describes how to get one segment's bytes. Either they are decoded from a range of the compressed
// file, or they are stored in the index itself.
struct SeekPoint {
  static constexpr size_t kPerPage = 512;

  bool is_stored() const { return input_size == 0; }

  Le64 start{};  // in the decoded stream
  Le32 size{};
  Le64 input_offset{};  // in the compressed file
  Le32 input_size{};
  // With this, a file that has changed since it was indexed gives an error and not wrong bytes.
  Le32 input_crc{};
  Le32 entry{};  // See Segment::entry.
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

}  // namespace diskport
