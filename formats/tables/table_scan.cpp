#include "formats/tables/table_scan.h"

#include "io/buffer.h"

namespace diskport {

Task<> scan_table(File& file, HostRange table, const TableVisitor& visit) {
  constexpr uint64_t kPartSize = 256 * kKiB;
  const Buffer buffer(std::min(table.length, kPartSize));
  for (uint64_t done = 0; done < table.length;) {
    if (table.length > kPartSize) {
      const FileRun run = co_await file.probe(table.offset + done, table.length - done);
      if (run.is_hole && run.length >= kPartSize) {
        done += align_down(run.length, kPartSize);
        continue;
      }
    }
    const Bytes part = buffer.bytes().first(std::min(kPartSize, table.length - done));
    co_await file.read(table.offset + done, part);
    if (visit(done, part)) co_await file.write(table.offset + done, part);
    done += part.size();
  }
}

}  // namespace diskport
