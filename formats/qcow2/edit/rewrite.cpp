#include "formats/qcow2/edit/rewrite.h"

#include "formats/qcow2/copied_flags.h"
#include "formats/qcow2/refcount_block.h"
#include "io/error.h"
#include "io/log.h"

namespace diskport::qcow2 {
namespace {

Task<> count_sound_references(const File& file, References& references,
                              std::optional<size_t> ignored_snapshot) {
  co_await references.add_metadata(ignored_snapshot);
  co_await references.add_data();
  if (references.findings().corruptions == 0) co_return;
  fail(Rewrite::kBeyondRepair,
       "{}: corrupt metadata that no repair can mend without losing data: {}; copy out what is "
       "left with `diskport serve -r --salvage`",
       file.name(), references.findings().messages.front());
}

constexpr uint64_t kKnownAutoclear = kBitmapsConsistent | kRawDataFile;

Task<> correct_copied_flags(File& file, const Header& header, References& references, bool to) {
  const WrongFlagVisitor correct = [to](HostOffset /*target*/, bool should_be_set) {
    return should_be_set == to;
  };
  co_await visit_wrong_copied_flags(file, header, references, references.tally(), correct);
  co_await file.sync();
}

}  // namespace

Task<Rewrite> Rewrite::begin(File& file, Header header, std::optional<size_t> ignored_snapshot) {
  // What a killed writer has unlinked is free space only once that is durable.
  co_await file.sync();
  References references(file, header);
  co_await count_sound_references(file, references, ignored_snapshot);
  co_await references.add_refcount_structures();  // damaged or not, they stay until the switch
  FreeSpace space(std::move(references.tally()), header.cluster_size());
  co_return Rewrite(file, header, std::move(space));
}

Task<Rewrite> Rewrite::begin(File& file) {
  const Header header = co_await prepare_for_writing(file);
  co_return co_await begin(file, header);
}

Task<HostOffset> Rewrite::store(ConstBytes bytes) {
  if (bytes.empty()) co_return HostOffset(0);
  const HostRange place = space_.take(bytes.size());
  ByteVector padded(place.length);
  copy_bytes(bytes, padded);
  co_await file_->write(place.offset, padded);
  co_return place.offset;
}

Task<HostOffset> Rewrite::copy_table(HostRange table, uint32_t entries) {
  ByteVector bytes(entries * sizeof(Be64));
  co_await file_->read(table.offset, Bytes(bytes).first(std::min(table.length, bytes.size())));
  co_return co_await store(bytes);
}

Task<> Rewrite::use_l1_table(HostRange table, uint32_t entries) {
  const HostOffset copy = co_await copy_table(table, entries);
  header_.l1_offset = copy.value();
  header_.l1_entries = entries;
}

Task<> Rewrite::write_refcounts(ClusterTally& tally) {
  const uint64_t cluster_size = header_.cluster_size();
  const RefcountCodec codec(header_);
  const uint64_t per_block = codec.entries_in(cluster_size);
  // Twice what is needed now leaves room for the refcount structures themselves.
  const uint64_t entries = (2 * divide_up(space_.taken().end(), per_block)) + 2;
  const HostRange place = space_.take(std::min(entries * sizeof(Be64), kMaxRefcountTableBytes));
  tally.add(place);
  std::vector<Be64> table(place.length / sizeof(Be64), 0);

  // A block may land in a range that had no need of one so far.
  for (bool added = true; std::exchange(added, false);) {
    for (uint64_t cluster = tally.next_used(0); cluster < tally.end();
         cluster = tally.next_used(align_up(cluster + 1, per_block))) {
      if (cluster / per_block >= table.size()) {
        fail(EFBIG, "{}: its refcount table would pass 8 MiB; convert it", file_->name());
      }
      if (table[cluster / per_block] != 0) continue;
      const HostRange block = space_.take(cluster_size);
      tally.add(block);
      table[cluster / per_block] = block.offset.value();
      added = true;
    }
  }

  const Buffer block(cluster_size);
  for (uint64_t number = 0; number < table.size(); ++number) {
    if (table[number] == 0) continue;
    zero_bytes(block.bytes());
    const uint64_t end = std::min(tally.end(), (number + 1) * per_block);
    for (uint64_t cluster = number * per_block; cluster < end; ++cluster) {
      const uint64_t count = tally.count(cluster);
      if (count > codec.max()) {
        fail(ERANGE,
             "{}: a cluster would have {} references, too many for its refcount width; "
             "widen that with `qemu-img amend -o refcount_bits=16`",
             file_->name(), count);
      }
      codec.set(block.bytes(), cluster % per_block, count);
    }
    co_await file_->write(HostOffset(table[number]), block.bytes());
  }
  co_await file_->write(place.offset, bytes_of_array(table));
  header_.refcount_table_offset = place.offset.value();
  header_.refcount_table_clusters = static_cast<uint32_t>(place.length / cluster_size);
}

Task<> Rewrite::commit() {
  if (has_new_extensions_) co_await require_atomic_change(*file_, header_);
  References references(*file_, header_);
  co_await count_sound_references(*file_, references, std::nullopt);
  co_await write_refcounts(references.tally());

  // COPIED flags change in place. A flag that is wrongly clear only costs a copy, so they are
  // cleared before the switch and set after it. Meanwhile the dirty bit asks for a repair.
  const uint64_t dirty = header_.version >= 3 ? kDirty : 0;
  stored_.autoclear_features &= kKnownAutoclear;
  header_.autoclear_features &= kKnownAutoclear;
  stored_.incompatible_features |= dirty;
  header_.incompatible_features |= dirty;
  co_await write_fields(*file_, stored_);
  co_await correct_copied_flags(*file_, header_, references, false);
  if (has_new_extensions_) {
    co_await write_header(*file_, header_);
  } else {
    co_await write_fields(*file_, header_);
  }
  co_await correct_copied_flags(*file_, header_, references, true);
  header_.incompatible_features &= ~(kDirty | kCorrupt);
  co_await write_fields(*file_, header_);
  co_await give_back_space(references.tally());
}

Task<> Rewrite::give_back_space(const ClusterTally& used) {
  const uint64_t cluster_size = header_.cluster_size();
  for (uint64_t cluster = space_.taken().next_used(0);
       cluster < std::min(used.end(), space_.taken().end());) {
    const uint64_t next_used = used.next_used(cluster);
    if (next_used > cluster) {
      co_await file_->discard(HostOffset(cluster * cluster_size),
                              (next_used - cluster) * cluster_size);
    }
    cluster = space_.taken().next_used(next_used + 1);
  }
  const uint64_t end = used.end() * cluster_size;
  if (file_->is_resizable() && file_->size() > end) co_await file_->resize(end, Provision::kSparse);
}

Task<Header> rebuild_refcounts(File& file, Header header) {
  Rewrite rewrite = co_await Rewrite::begin(file, header);
  co_await rewrite.commit();
  co_return rewrite.header();
}

Task<Header> prepare_for_writing(File& file) {
  Header header = co_await read_header(file);
  if (header.has_incompatible(kCorrupt)) {
    fail(EIO, "{}: it is marked corrupt; pass -r to read it, or run `diskport check --repair`",
         file.name());
  }
  if ((header.autoclear_features & ~kKnownAutoclear) != 0) {
    header.autoclear_features &= kKnownAutoclear;
    co_await write_fields(file, header);
  }
  if (!header.has_incompatible(kDirty)) co_return header;
  log::info("{}: it was not closed cleanly; rebuilding its refcounts", file.name());
  co_return co_await rebuild_refcounts(file, header);
}

}  // namespace diskport::qcow2
