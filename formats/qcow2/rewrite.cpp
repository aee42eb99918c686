#include "formats/qcow2/rewrite.h"

#include "formats/qcow2/copied_flags.h"
#include "formats/qcow2/refcount_block.h"
#include "io/error.h"

namespace diskport::qcow2 {
namespace {

Task<> count_sound_references(const File& file, References& references) {
  co_await references.add_metadata();
  co_await references.add_data();
  if (references.findings().corruptions == 0) co_return;
  fail(EIO,
       "{}: corrupt metadata that no repair can mend without losing data: {}; copy out what is "
       "left with `diskport serve -r`",
       file.name(), references.findings().messages.front());
}

Task<> correct_copied_flags(File& file, const Header& header, References& references, bool to) {
  const WrongFlagVisitor correct = [to](HostOffset /*target*/, bool should_be_set) {
    return should_be_set == to;
  };
  co_await visit_wrong_copied_flags(file, header, references, references.tally(), correct);
  co_await file.sync();
}

}  // namespace

Task<Rewrite> Rewrite::begin(File& file, Header header) {
  References references(file, header);
  co_await count_sound_references(file, references);
  co_await references.add_refcount_structures();  // damaged or not, they stay until the switch
  FreeSpace space(std::move(references.tally()), header.cluster_size());
  co_return Rewrite(file, header, std::move(space));
}

Task<HostOffset> Rewrite::store(ConstBytes bytes) {
  if (bytes.empty()) co_return HostOffset(0);
  const HostRange place = space_.take(bytes.size());
  ByteVector padded(place.length);
  copy_bytes(bytes, padded);
  co_await file_->write(place.offset, padded);
  co_return place.offset;
}

Task<> Rewrite::write_refcounts(ClusterTally& tally) {
  const uint64_t cluster_size = header_.cluster_size();
  const RefcountCodec codec(header_);
  const uint64_t per_block = codec.entries_in(cluster_size);
  // Twice what is needed now leaves room for the refcount structures themselves.
  const uint64_t entries = (2 * divide_up(space_.end_cluster(), per_block)) + 2;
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
  References references(*file_, header_);
  co_await count_sound_references(*file_, references);
  co_await write_refcounts(references.tally());

  // COPIED flags change in place. A flag that is wrongly clear only costs a copy, so they are
  // cleared before the switch and set after it. Meanwhile the dirty bit asks for a repair.
  const uint64_t dirty = header_.version >= 3 ? kDirty : 0;
  stored_.incompatible_features |= dirty;
  header_.incompatible_features |= dirty;
  co_await write_fields(*file_, stored_);
  co_await correct_copied_flags(*file_, header_, references, false);
  co_await write_fields(*file_, header_);
  co_await correct_copied_flags(*file_, header_, references, true);
  header_.incompatible_features &= ~(kDirty | kCorrupt);
  co_await write_fields(*file_, header_);

  const uint64_t end = references.tally().end() * header_.cluster_size();
  if (file_->is_resizable() && file_->size() > end) co_await file_->resize(end, Provision::kSparse);
}

}  // namespace diskport::qcow2
