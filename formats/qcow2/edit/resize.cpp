#include "formats/qcow2/edit/resize.h"

#include "formats/qcow2/edit/bitmaps.h"
#include "formats/qcow2/edit/snapshots.h"
#include "io/base/log.h"

namespace diskport::qcow2 {

namespace {

Task<> grow_data_file(File& data, const Header& header, uint64_t size) {
  if (data.size() < header.disk_size())
    fail_as<Damage>("{}: this data file is shorter than its disk; use a complete copy",
                    data.name());
  // A raw data file is read without the tables, so old bytes past the disk's end must be zeroed.
  if (header.has_raw_data_file() && data.size() > header.disk_size()) {
    const uint64_t stale = std::min(size, data.size()) - header.disk_size();
    co_await data.zero(HostOffset(header.disk_size()), stale, AllocationMode::kSparse);
  }
  if (data.size() < size) co_await data.resize(size, AllocationMode::kSparse);
  co_await data.sync();
}

}  // namespace

uint32_t l1_entries_for(const Header& header, uint64_t disk_size, const File& file) {
  const uint64_t entries = divide_up(disk_size, header.l2_span());
  if (entries > kMaxL1Bytes / sizeof(Be64)) {
    fail(EFBIG, "{}: {} bytes are too many for its L1 table; that takes a larger cluster_size",
         file.name(), disk_size);
  }
  return static_cast<uint32_t>(entries);
}

Task<> grow_tables(const ImageFiles& files, uint64_t size) {
  File& file = *files.file;
  const Header header = co_await prepare_for_writing(file);
  const uint32_t entries = l1_entries_for(header, size, file);
  if (const auto name = header.data_file_name()) {
    const std::shared_ptr<File> data_file = files.named_files->open(*name);
    co_await grow_data_file(*data_file, header, size);
  }
  if (entries <= header.l1_entries) co_return;
  Rewrite rewrite = co_await Rewrite::begin_small(file);
  co_await rewrite.use_l1_table(header.l1_table(), entries);
  co_await rewrite.commit();
}

Task<> set_disk_size(File& file, uint64_t size) {
  Rewrite rewrite = co_await Rewrite::begin_small(file);
  co_await pin_snapshot_sizes(rewrite);
  co_await refit_bitmaps(rewrite, size, Refit::kKeepBits);
  rewrite.header().size = size;
  co_await rewrite.commit();
  if (rewrite.header().version < 3 && rewrite.header().snapshot_count != 0) {
    log::warning(
        "{}: QEMU can revert to its smaller snapshots only after `qemu-img amend -o compat=1.1`",
        file.name());
  }
}

}  // namespace diskport::qcow2
