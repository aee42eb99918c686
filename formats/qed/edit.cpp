#include "formats/qed/edit.h"

#include "formats/qed/check.h"
#include "io/base/log.h"

namespace diskport::qed {
namespace {

Task<> set_entry(File& file, HostOffset position, uint64_t value) {
  const Le64 entry = value;
  co_await file.write(position, bytes_of(entry));
}

// Clears the entries that are misaligned or out of range. Returns whether there were any.
Task<bool> drop_dangling_entries(File& file, const TableCheck& checked, CheckResult& result) {
  bool any = false;
  for (const TableCheck::BadEntry& bad : checked.bad_entries) {
    if (bad.is_duplicate) continue;
    co_await set_entry(file, bad.position, kUnallocated);
    result.note("dropped the entry that pointed to offset {}; the data that it stood for is lost",
                bad.target.offset);
    any = true;
  }
  co_await file.sync();
  co_return any;
}

// Gives each bad entry its own copy of its cluster. Returns whether there were any.
// REQUIRES: every bad entry is a duplicate of a data cluster.
Task<bool> copy_duplicates(File& file, const TableCheck& checked) {
  HostOffset end = checked.used_end;
  for (const TableCheck::BadEntry& bad : checked.bad_entries) {
    const Buffer cluster(bad.target.length);
    co_await file.read(bad.target.offset, cluster.bytes());
    co_await file.write(end, cluster.bytes());
    // The copy must be durable before the entry points to it, or a crash would lose the data.
    co_await file.sync();
    co_await set_entry(file, bad.position, end.value());
    end += cluster.size();
  }
  co_await file.sync();
  co_return end != checked.used_end;
}

// QEMU refuses a table size of 1, and its arithmetic overflows if the tables can map 2^64 bytes.
void warn_if_beyond_qemu(const Header& header, const File& file) {
  const int entry_bits = std::countr_zero(header.table_bytes() / sizeof(Le64));
  const int mapped_bits = (2 * entry_bits) + std::countr_zero(header.cluster_size.value());
  if (header.table_size != 1 && mapped_bits < 64) return;
  log::warning("{}: QEMU cannot open a QED image with this cluster_size and table_size",
               file.name());
}

}  // namespace

Task<> create_image(File& file, CreateOptions create_options) {
  Header header;
  header.magic = kMagic;
  header.cluster_size =
      create_options.take<uint32_t>("cluster_size", 64 * kKiB, [](const std::string& text) {
        return parse_power_of_two(text, kMinClusterSize, kMaxClusterSize);
      });
  header.table_size = create_options.take<uint32_t>("table_size", 4, [](const std::string& text) {
    return parse_power_of_two(text, 1, kMaxTableSize);
  });
  create_options.require_all_taken("qed");
  header.header_size = 1;
  header.l1_table_offset = header.cluster_size.value();
  header.image_size = create_options.size;
  require_mappable(header, create_options.size, file.name());
  warn_if_beyond_qemu(header, file);
  co_await file.resize(header.l1_table().end().value(), AllocationMode::kSparse);
  if (create_options.backing) {
    const std::string& name = create_options.backing->name.with_secrets();
    if (sizeof header + name.size() > header.cluster_size)
      fail(ENAMETOOLONG, "{}: the backing file's name does not fit its header; use a shorter one",
           file.name());
    header.features =
        kHasBackingFile | (create_options.backing->format == "raw" ? kBackingIsRaw : 0);
    header.backing_name_offset = sizeof header;
    header.backing_name_size = static_cast<uint32_t>(name.size());
    co_await file.write(HostOffset(sizeof header), as_bytes(name));
  }
  co_await write_header(file, header);
}

Task<CheckResult> check_image(File& file, bool repair) {
  Header header = co_await read_header(file);
  TableCheck checked = co_await check_tables(file, header);
  CheckResult result = checked.result;
  result.is_beyond_repair = checked.has_overlapping_table;
  if (!repair) co_return result;
  // Such a table may really be the guest's data, which changing its entries would destroy.
  if (checked.has_overlapping_table) {
    result.note_beyond_repair();
    co_return result;
  }

  // Dangling entries go first, or copies at the end of the file could land where they point.
  for (bool changed = true; changed && !checked.bad_entries.empty();) {
    changed = co_await drop_dangling_entries(file, checked, result);
    if (!changed) changed = co_await copy_duplicates(file, checked);
    checked = co_await check_tables(file, header);
  }
  if (checked.result.corruptions == 0) {
    if (file.is_resizable())
      co_await file.resize(checked.used_end.value(), AllocationMode::kSparse);
    header.features &= ~kNeedsCheck;
    co_await write_header(file, header);
    checked = co_await check_tables(file, header);
  }
  result.repaired_to(checked.result);
  co_return result;
}

}  // namespace diskport::qed
