#include "formats/driver/table_scan.h"

#include "io/base/buffer.h"

namespace diskport {

Task<> scan_table(File& file, HostRange table, const TableVisitor& visit) {
  constexpr uint64_t kChunkSize = 256 * kKiB;
  const Buffer buffer(std::min(table.length, kChunkSize));
  for (uint64_t done = 0; done < table.length;) {
    if (table.length > kChunkSize) {
      const FileExtent stored = co_await file.extent_at(table.offset + done, table.length - done);
      if (stored.is_hole && stored.length >= kChunkSize) {
        done += align_down(stored.length, kChunkSize);
        continue;
      }
    }
    const Bytes chunk = buffer.bytes().first(std::min(kChunkSize, table.length - done));
    co_await file.read(table.offset + done, chunk);
    if (visit(done, chunk)) {
      const Buffer before(chunk.size());
      co_await file.read(table.offset + done, before.bytes());
      co_await write_changed_sectors(file, table.offset + done, before.bytes(), chunk);
    }
    done += chunk.size();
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
