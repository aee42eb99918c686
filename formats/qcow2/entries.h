// L1 and L2 entries, between their stored form and their meaning.
#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// In the active tables: the refcount is exactly 1, so the cluster may be written in place.
inline constexpr uint64_t kCopied = uint64_t{1} << 63;
inline constexpr uint64_t kOffsetMask = 0x00ff'ffff'ffff'fe00;

struct L1Entry {
  HostOffset table() const { return HostOffset(word & kOffsetMask); }
  bool has_table() const { return (word & kOffsetMask) != 0; }
  bool is_copied() const { return (word & kCopied) != 0; }
  bool has_reserved_bits() const { return (word & ~(kCopied | kOffsetMask)) != 0; }

  uint64_t word = 0;
};

// An L2 entry as stored. `bitmap` is 0 unless the entries are extended.
struct L2Words {
  bool is_blank() const { return (descriptor | bitmap) == 0; }

  uint64_t descriptor = 0;
  uint64_t bitmap = 0;
};

// What an L2 entry means. A cluster without subclusters counts as having one.
struct Cluster {
  bool has_storage() const { return storage.length != 0; }
  bool is_exclusive() const { return has_storage() && is_copied; }

  HostRange storage;  // a whole cluster, or the sectors of a compressed one
  bool is_compressed = false;
  bool is_copied = false;
  uint32_t data = 0;   // the subclusters that read from storage
  uint32_t zeros = 0;  // those that read as zeros; the rest read from below
};

class L2Codec {
 public:
  explicit L2Codec(const Header& header);

  size_t words_per_entry() const { return is_extended_ ? 2 : 1; }
  uint64_t subcluster_size() const { return cluster_size_ >> (is_extended_ ? 5 : 0); }
  bool has_zero_flag() const { return has_zero_flag_; }
  // The subclusters that `length` bytes from `start` within a cluster touch.
  uint32_t subclusters(uint64_t start, uint64_t length) const;
  uint32_t all_subclusters() const { return is_extended_ ? UINT32_MAX : 1; }

  // Null if the entry is valid, or else what is wrong with it.
  const char* fault_in(L2Words words, GuestOffset offset) const;
  static L2Words without_reserved_bits(L2Words words);
  // Of a valid entry.
  Cluster decode(L2Words words) const;
  // Of a cluster that is not compressed.
  L2Words encode(const Cluster& cluster) const;

 private:
  uint64_t cluster_size_;
  uint32_t compressed_offset_bits_;
  bool is_extended_;
  bool has_zero_flag_;
  bool has_data_file_;
};

}  // namespace diskport::qcow2
