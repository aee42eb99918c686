// The three kinds of sparse extent all have a grain directory, which points to grain tables, which
// point to grains of data.
#pragma once

#include <array>

#include "formats/driver/driver.h"
#include "io/base/host_range.h"

namespace diskport::vmdk {

inline constexpr std::string_view kHostedMagic = "KDMV";

struct SparseLayout {
  enum Kind : uint8_t {
    kHosted,    // monolithicSparse, twoGbMaxExtentSparse and streamOptimized
    kCowd,      // vmfsSparse
    kSeSparse,  // It has entries of 64 bits, which count tables and grains and not sectors.
  };

  uint64_t entry_size() const { return kind == kSeSparse ? sizeof(Le64) : sizeof(Le32); }
  uint64_t table_span() const { return table_entries * grain_size; }
  uint64_t directory_size() const { return divide_up(capacity, table_span()) * entry_size(); }

  Kind kind = kHosted;
  uint64_t capacity = 0;
  uint64_t grain_size = 0;
  uint64_t table_entries = 0;
  std::optional<HostOffset> directory{};  // If this is not set, a footer has it.
  HostOffset header_end{};                // No table or grain can be before this.

  // These are only for kHosted.
  HostRange descriptor{};
  HostOffset first_marker{};
  bool has_zero_grains = false;  // A table entry of 1 stands for zeros.
  bool is_compressed = false;
  bool has_markers = false;

  // These are only for kSeSparse.
  HostRange tables{};
  HostRange grains{};
};

// Whether a file that starts with `head` is a sparse extent of any kind.
bool is_sparse_extent(ConstBytes head);
// Reads the header at `offset`, which is 0 except for a footer. Fails unless the result is sound.
Task<SparseLayout> read_layout(File& file, uint64_t offset = 0);

}  // namespace diskport::vmdk
