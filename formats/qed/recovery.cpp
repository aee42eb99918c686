#include "formats/qed/recovery.h"

#include "formats/qed/tables.h"

namespace diskport::qed {
namespace {

void require_fitting(bool holds, const File& file) {
  if (!holds) fail(EBADMSG, "{}: the record of its last changes does not fit it", file.name());
}

Task<> replay_entry(Tables& tables, TablePlace place, uint64_t entry) {
  const Header& header = tables.header;
  const bool is_l1 = place.level == TablePlace::kL1;
  const uint64_t span = is_l1 ? header.l2_span() : header.cluster_size.value();
  const uint64_t target_size = is_l1 ? header.table_bytes() : header.cluster_size.value();
  require_fitting(place.word < divide_up(header.image_size, span) &&
                      ((!is_l1 && entry == kZeroCluster) ||
                       header.is_valid_target(entry, target_size, tables.file->size())),
                  *tables.file);
  const GuestOffset offset(place.word * span);
  TableCache::Slice slice = co_await tables.cache.at(tables.l1_position(offset));
  if (!is_l1) slice = co_await tables.l2_entries(slice.word(0), offset);
  if (slice.word(0) == entry) co_return;
  co_await tables.cache.reserve(slice);
  tables.cache.store(slice, place, {&entry, 1});
}

}  // namespace

Task<> recover_image(ImageFiles files, OpenContext context, const JournalContents& journal) {
  File& file = *files.file;
  const Header header = co_await read_header(file);
  Tables tables(files, context, header);
  // The space that was added in advance goes first, so that no entry can point into it.
  if (file.is_resizable() && journal.used_end.value() < file.size())
    co_await file.resize(journal.used_end.value(), AllocationMode::kSparse);
  for (const JournalContents::Entries& entries : journal.entries) {
    for (size_t index = 0; index < entries.words.size(); ++index) {
      const TablePlace place{entries.place.level, entries.place.word + index};
      co_await replay_entry(tables, place, entries.words[index]);
    }
  }
  co_await file.sync();  // The data must be durable before the entries that point to it.
  const TableCache::Snapshot changed = tables.cache.snapshot();
  co_await tables.cache.write(changed);
  co_await file.sync();
}

}  // namespace diskport::qed
