#pragma once

#include "formats/driver/metadata_guard.h"
#include "formats/driver/table_cache.h"
#include "formats/qcow2/entries.h"

namespace diskport::qcow2 {

// The entries of an L2 table, from that of one guest cluster to the end of its cached slice.
struct L2Entries {
  size_t size() const { return slice.words() / words_per_entry; }
  L2Words words(size_t index) const {
    if (words_per_entry == 1) return {slice.word(index), 0};
    return {slice.word(2 * index), slice.word((2 * index) + 1)};
  }

  TableCache::Slice slice;
  size_t words_per_entry = 1;
  GuestOffset first;  // the guest cluster that entry 0 maps
};

// The L1 and L2 tables of an open image, and the other state that reading and writing share.
// Thread-safe.
class Tables {
 public:
  Tables(const ImageFiles& files, const OpenContext& context, Header read_header,
         std::shared_ptr<const DataCipher> data_cipher);

  // Returns the entries of the L1 table at `l1`, from the one that maps `offset` on.
  // REQUIRES: the table is long enough to map `offset`.
  TableCache::Lookup l1_entries(HostOffset l1, GuestOffset offset) {
    return cache.at(l1 + ((offset.value() >> l2_span_bits_) * sizeof(Be64)));
  }
  // These return an entry for the writer, and fail if it is invalid. l1_entry() returns the first.
  L1Entry l1_entry(const TableCache::Slice& entries);
  Cluster cluster(const L2Entries& entries, size_t index);

  // Returns the slice of an L2 table from the entry that maps `offset` on.
  // REQUIRES: `l1_entry` is the valid entry for `offset`, and has a table.
  TableCache::Lookup l2_slice(L1Entry l1_entry, GuestOffset offset,
                              TableCache::Use use = TableCache::Use::kRequest);
  // Interprets what l2_slice() has returned for `offset`.
  L2Entries l2_entries(TableCache::Slice slice, GuestOffset offset) const {
    return {std::move(slice), codec.words_per_entry(), offset.aligned_down(header.cluster_size())};
  }
  // These replace the first entries, as TableCache::store() does. `l1` is from l1_entries() for
  // `offset` in the active table.
  void store_l1_entry(const TableCache::Slice& l1, GuestOffset offset, L1Entry entry);
  void store_l2_entries(const L2Entries& entries, std::span<const L2Words> replacements,
                        TableCache::Order order = TableCache::Order::kAfterData);
  // Implements Layer::map() for the L1 table at `l1`.
  Task<Extent> map(HostOffset l1, GuestOffset offset, uint64_t length);
  bool has_data_file() const { return data_file != file; }

  const std::shared_ptr<File> file;
  const std::shared_ptr<File> data_file;           // `file`, unless the image has an external one
  const Header header;                             // as it was at open; never updated
  const std::shared_ptr<const DataCipher> cipher;  // null unless the image is encrypted
  const L2Codec codec;
  TableCache cache;
  MetadataGuard guard;

 private:
  // These return true for a valid entry. For an invalid one they fail, or return false if the image
  // is being salvaged.
  bool check_entry(L1Entry entry);
  bool check_entry(L2Words words, GuestOffset offset);
  uint64_t count_continuing_entries(const L2Entries& entries, size_t index,
                                    const Extent& extent) const;
  Extent extent_at(const L2Entries& entries, size_t index, uint64_t start);
  Extent data_extent(const Cluster& cluster, uint64_t start, uint64_t length) const;

  const int l2_span_bits_;
  // Whether the part of a cluster that is past the file's end reads as zeros, rather than being
  // lost.
  const bool may_omit_tail_;
};

}  // namespace diskport::qcow2
