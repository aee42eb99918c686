// A record of the bytes from which an index was built.
//
// A file's times cannot tell a chmod or a new hard link from a write whose traces were covered. But
// an index depends only on the bytes that were read to build it. If those are still the same, so is
// the index, and comparing them takes no decoding.
#pragma once

#include "io/base/endian.h"
#include "io/file/forwarding_file.h"

namespace diskport {

struct RecordedRange {
  Le64 offset{};
  Le32 length{};
  Le32 crc{};
};

// Records every byte that is read through it. It is not thread-safe.
class RecordingFile final : public ForwardingFile {
 public:
  using ForwardingFile::ForwardingFile;

  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  // Returns the file's size and then the ranges, or nothing if the reads were too many to record.
  ByteVector record() const;

 private:
  void add(uint64_t offset, ConstBytes bytes);

  std::vector<RecordedRange> ranges_;
  // The latest of the ranges cover the bytes between these offsets, in order and without a gap.
  uint64_t run_start_ = 0;
  uint64_t run_end_ = 0;
};

// Whether `file` has the size and the bytes that `record` describes. An empty record proves
// nothing.
Task<bool> reads_as_recorded(File& file, ConstBytes record);

}  // namespace diskport
