// Converts L1 and L2 entries between their stored form and their meaning.
#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// The COPIED flag says that the refcount is exactly 1, so the cluster may be written in place. It
// is accurate only in the active L1 table and the L2 tables that it points to.
inline constexpr uint64_t kCopied = uint64_t{1} << 63;
// Bits 9 to 55 hold the offset of an L2 table or of a cluster that is not compressed.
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
  bool operator==(const L2Words&) const = default;

  uint64_t descriptor = 0;
  uint64_t bitmap = 0;
};

// What an L2 entry means. `data` and `zeros` have a bit for each subcluster, and a subcluster in
// neither is unallocated. Without extended entries, the whole cluster is subcluster 0.
struct Cluster {
  bool has_storage() const { return storage.length != 0; }
  // Returns whether the storage may be written in place.
  bool is_exclusive() const { return has_storage() && is_copied; }

  HostRange storage;  // a whole cluster, or the sectors of a compressed one
  bool is_compressed = false;
  bool is_copied = false;
  uint32_t data = 0;   // the subclusters that read from storage
  uint32_t zeros = 0;  // the subclusters that read as zeros
};

class L2Codec {
 public:
  explicit L2Codec(const Header& header);

  size_t words_per_entry() const { return is_extended_ ? 2 : 1; }
  uint64_t subcluster_size() const { return cluster_size_ >> (is_extended_ ? kSubclusterBits : 0); }
  bool has_zero_flag() const { return has_zero_flag_; }
  // Returns the mask of the subclusters that `length` bytes touch, from `start` bytes into a
  // cluster. Bytes past the end of the cluster are ignored.
  // REQUIRES: `start` is less than the cluster size.
  uint32_t subclusters(uint64_t start, uint64_t length) const;
  uint32_t all_subclusters() const { return is_extended_ ? UINT32_MAX : 1; }

  // Returns what is wrong with the entry for the cluster at `offset`, or null if it is valid. The
  // text completes a sentence that begins "the L2 entry".
  const char* fault_in(L2Words words, GuestOffset offset) const;
  static L2Words without_reserved_bits(L2Words words);
  // Accepts any entry, but the result can be trusted only if fault_in() finds nothing.
  Cluster decode(L2Words words) const;
  // REQUIRES: the cluster's storage, if it has any, is aligned to a cluster and is not compressed.
  L2Words encode(const Cluster& cluster) const;
  // Fails if the entry has too few bits for the offset.
  L2Words encode_compressed(HostRange place) const;

 private:
  static constexpr int kSubclusterBits = 5;  // an extended entry has 32 subclusters

  uint64_t cluster_size_;
  uint32_t compressed_offset_bits_;
  bool is_extended_;
  bool has_zero_flag_;
  bool has_data_file_;
};

}  // namespace diskport::qcow2
