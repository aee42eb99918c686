// The header that makes an IndexFile a finished, versioned whole.
#pragma once

#include <array>
#include <optional>

#include "io/index/index_file.h"

namespace diskport {

// Raise it with any change to what an index holds. An index of another version is rebuilt.
inline constexpr uint32_t kIndexVersion = 2;

// What an index was made from. If any of it differs now, the index is out of date.
struct ArchiveStamp {
  Le64 size{};
  Le64 modified{};  // nanoseconds
  Le64 changed{};
  Le32 sample_crc{};  // of its first and last bytes, for file systems with coarse times
};

struct IndexHeader {
  std::array<uint8_t, 16> magic{};
  Le32 version{};
  ArchiveStamp stamp;
  BlobRef archive_path;
  BlobRef root;  // the owner's summary, from which all other blobs are reached
  Le64 file_size{};
  Le32 body_crc{};
  Le32 header_crc{};  // of all before it
};
static_assert(sizeof(IndexHeader) == 104);

// Fills in the rest of `header` and writes it. The blobs start behind it.
Task<> write_index_header(File& file, IndexHeader header);

// Nothing unless the file starts with a sound header of this version.
Task<std::optional<IndexHeader>> read_index_header(File& file);

// A very large index is not read through here; each blob is checked when it is used.
Task<bool> is_index_intact(File& file, const IndexHeader& header);

}  // namespace diskport
