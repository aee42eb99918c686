// Makes the commit that a dead writer still owed, in the same three steps; see writer.h.
//
// The journal has only the entries. The refcounts follow from comparing those with the file's. If
// an entry differs, the writer has not done step 2 for it, and so has not released what the old one
// points to. What the new one points to is its alone. If it is the same, step 1 is durable. So the
// recovery can start from any point of a commit, or of an earlier recovery, and at worst it leaks
// the clusters whose release was cut short, and those from the stock that no entry points to.
#include "formats/qcow2/recovery.h"

#include "formats/qcow2/bitmap_store.h"
#include "formats/qcow2/references.h"

namespace diskport::qcow2 {
namespace {

class Recovery {
 public:
  Recovery(const ImageFiles& files, const OpenContext& context, const Header& header,
           std::vector<Be64> refcount_table)
      : tables_(files, context, header, nullptr),
        header_(*tables_.file, tables_.header),
        refcounts_(tables_, context.cache, header_, std::move(refcount_table)),
        bitmaps_(tables_) {}

  Task<> run(const JournalContents& journal) {
    File& file = *tables_.file;
    const std::function<Task<bool>(HostOffset)> test =
        std::bind_front(&Recovery::is_metadata, this);
    co_await refcounts_.resume(journal.used_end, test);
    for (const JournalContents::Entries& entries : journal.entries) co_await replay(entries);
    co_await refcounts_.write_back();
    if (tables_.has_data_file()) co_await tables_.data_file->sync();
    co_await file.sync();

    const TableCache::Snapshot changed = tables_.cache.snapshot();
    co_await tables_.cache.write(changed);
    co_await file.sync();
    // As for a writer, nothing in a corrupt image is freed or allocated.
    if (tables_.header.has_incompatible(kCorrupt)) co_return;

    co_await refcounts_.release_data(std::move(unlinked_));
    co_await bitmaps_.resume(journal.bitmaps);
    co_await bitmaps_.close(refcounts_);
    co_await refcounts_.settle();
  }

 private:
  Task<bool> is_metadata(HostOffset cluster) {
    if (!metadata_) {
      metadata_.emplace(*tables_.file, tables_.header);
      co_await metadata_->add_metadata();
      co_await metadata_->add_refcount_structures();
    }
    co_return metadata_->result().corruptions != 0 || metadata_->tally().count_at(cluster) != 0;
  }

  void require(bool holds) const {
    if (!holds)
      fail(EBADMSG, "{}: the record of its last changes does not fit it", tables_.file->name());
  }

  Task<> replay(const JournalContents::Entries& entries) {
    const Header& header = tables_.header;
    const bool is_l1 = entries.place.level == TablePlace::kL1;
    const size_t stride = is_l1 ? 1 : tables_.codec.words_per_entry();
    const uint64_t span = is_l1 ? header.l2_span() : header.cluster_size();
    const uint64_t first = entries.place.word / stride;
    require(is_aligned(entries.place.word | entries.words.size(), stride) &&
            fits(first, entries.words.size() / stride, divide_up(header.disk_size(), span)));
    for (size_t index = 0; index < entries.words.size(); index += stride) {
      const GuestOffset offset((first + (index / stride)) * span);
      if (is_l1) {
        co_await replay_l1_entry(offset, L1Entry{entries.words[index]});
      } else {
        const L2Words words{entries.words[index], stride == 2 ? entries.words[index + 1] : 0};
        co_await replay_l2_entry(offset, words);
      }
    }
  }

  Task<> replay_l1_entry(GuestOffset offset, L1Entry entry) {
    const TableCache::Slice l1 =
        co_await tables_.l1_entries(tables_.header.l1_table().offset, offset);
    const L1Entry stored = tables_.l1_entry(l1);
    if (entry.word == stored.word) co_return;
    const HostRange table{entry.table(), tables_.header.cluster_size()};
    require(entry.is_copied() && !entry.has_reserved_bits() &&
            tables_.header.is_valid_table(table, tables_.file->size()));
    co_await tables_.cache.reserve(l1);
    tables_.store_l1_entry(l1, offset, entry);
    co_await move_reference({stored.table(), stored.has_table() ? table.length : 0}, table);
  }

  Task<> replay_l2_entry(GuestOffset offset, L2Words words) {
    const TableCache::Slice l1 =
        co_await tables_.l1_entries(tables_.header.l1_table().offset, offset);
    const L1Entry table = tables_.l1_entry(l1);
    require(table.has_table() && table.is_copied());
    TableCache::Slice slice = co_await tables_.l2_slice(table, offset);
    const L2Entries entries = tables_.l2_entries(std::move(slice), offset);
    if (words == entries.words(0)) co_return;
    require(tables_.codec.fault_in(words, offset) == nullptr);
    const Cluster before = tables_.cluster(entries, 0);
    const Cluster after = tables_.codec.decode(words);
    require(!after.has_storage() || after.storage == before.storage ||
            (after.is_exclusive() && !after.is_compressed &&
             after.storage.offset.value() < tables_.data_file->size()));
    co_await tables_.cache.reserve(entries.slice);
    tables_.store_l2_entries(entries, {&words, 1});
    if (!tables_.has_data_file()) co_await move_reference(before.storage, after.storage);
  }

  // Either range may be empty.
  Task<> move_reference(HostRange from, HostRange to) {
    if (from == to) co_return;
    if (to.length != 0) co_await refcounts_.adopt(to.offset);
    if (from.length != 0) unlinked_.push_back(from);
  }

  Tables tables_;
  HeaderWriter header_;
  Refcounts refcounts_;
  BitmapStore bitmaps_;
  std::vector<HostRange> unlinked_;
  std::optional<References> metadata_;
};

Task<std::vector<Be64>> read_refcount_table(File& file, const Header& header) {
  std::vector<Be64> table(header.refcount_table().length / sizeof(Be64));
  co_await file.read(header.refcount_table().offset, writable_bytes_of_array(table));
  for (const uint64_t block : table) {
    if (block != 0 && !header.is_valid_table({HostOffset(block), 1}, file.size()))
      fail_as<Damage>("{}: its refcount table is corrupt; {}", file.name(), Remedy::kRepair);
  }
  co_return table;
}

}  // namespace

Task<> recover_image(ImageFiles files, OpenContext context, const JournalContents& journal) {
  const Header header = co_await read_header(*files.file);
  std::vector<Be64> refcount_table = co_await read_refcount_table(*files.file, header);
  Recovery recovery(files, context, header, std::move(refcount_table));
  co_await recovery.run(journal);
}

}  // namespace diskport::qcow2
