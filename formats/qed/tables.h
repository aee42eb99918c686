#pragma once

#include "formats/driver/driver.h"
#include "formats/driver/metadata_guard.h"
#include "formats/driver/table_cache.h"
#include "formats/qed/header.h"

namespace diskport::qed {

// The L1 and L2 tables of an open image: what reading and writing share. Thread-safe.
struct Tables {
  Tables(const ImageFiles& files, const OpenContext& context, const Header& read_header)
      : file(files.file),
        header(read_header),
        cache(*file, context.cache, header.cluster_size, std::endian::little, context.safekeeping),
        guard(file->name(), context.mode.reads_around_damage()) {}

  HostOffset l1_position(GuestOffset offset) const {
    return header.l1_table().offset + (offset.value() / header.l2_span() * sizeof(Le64));
  }
  HostOffset l2_position(uint64_t table, GuestOffset offset) const {
    return HostOffset(table) +
           (offset.within(header.l2_span()) / header.cluster_size * sizeof(Le64));
  }

  // Returns true if a table can be where the entry points. If not, it fails, or returns false when
  // salvaging.
  bool is_valid_l1_entry(uint64_t l1_entry);
  // Returns the entries from that of `offset` on, in the table that an L1 entry points to.
  TableCache::Lookup l2_entries(uint64_t l1_entry, GuestOffset offset);
  // Returns the extent of the whole cluster that an L2 entry describes.
  Extent decode(uint64_t l2_entry);
  Task<Extent> map(GuestOffset offset, uint64_t length);

  const std::shared_ptr<File> file;
  const Header header;  // as opened
  TableCache cache;
  MetadataGuard guard;
};

}  // namespace diskport::qed
