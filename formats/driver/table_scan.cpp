#include "formats/driver/table_scan.h"

#include "io/base/buffer.h"

namespace diskport {

Task<> scan_table(File& file, HostRange table, const TableVisitor& visit) {
  constexpr uint64_t kPartSize = 256 * kKiB;
  const Buffer buffer(std::min(table.length, kPartSize));
  for (uint64_t done = 0; done < table.length;) {
    if (table.length > kPartSize) {
      const FileExtent run = co_await file.extent_at(table.offset + done, table.length - done);
      if (run.is_hole && run.length >= kPartSize) {
        done += align_down(run.length, kPartSize);
        continue;
      }
    }
    const Bytes part = buffer.bytes().first(std::min(kPartSize, table.length - done));
    co_await file.read(table.offset + done, part);
    if (visit(done, part)) {
      const Buffer before(part.size());
      co_await file.read(table.offset + done, before.bytes());
      co_await write_changed_sectors(file, table.offset + done, before.bytes(), part);
    }
    done += part.size();
  }
}

Task<> write_changed_sectors(File& file, HostOffset offset, ConstBytes before, ConstBytes after) {
  const auto has_changed = [&](uint64_t at) {
    return at < after.size() &&
           std::memcmp(&before[at], &after[at], std::min(kSectorSize, after.size() - at)) != 0;
  };
  for (uint64_t start = 0; start < after.size(); start += kSectorSize) {
    uint64_t end = start;
    while (has_changed(end)) end = std::min(end + kSectorSize, after.size());
    if (end > start) co_await file.write(offset + start, after.subspan(start, end - start));
    start = end;
  }
}

}  // namespace diskport
