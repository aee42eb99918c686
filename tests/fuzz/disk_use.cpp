#include "tests/fuzz/disk_use.h"

namespace diskport::test {

Task<> use_disk(Disk& disk) {
  const uint64_t size = disk.size();
  const Buffer buffer(std::min(size, 20 * kKiB));
  zero_bytes(buffer.bytes());
  for (uint64_t step = 0; step < 3 && size != 0; ++step) {
    const GuestOffset offset((size - buffer.size()) / 2 * step);
    co_await try_to(disk.status(offset, std::min(size - offset.value(), kMiB), 16));
    co_await try_to(disk.read(offset, buffer.bytes()));
    if (!disk.is_writable()) continue;
    co_await try_to(disk.write(offset, buffer.bytes().first(divide_up(buffer.size(), 3))));
    if (step == 1) {
      co_await try_to(disk.zero(offset, buffer.size(), ZeroMode::kAllocate));
    } else {
      co_await try_to(disk.trim(offset, buffer.size()));
    }
    co_await try_to(disk.flush());
  }
  co_await disk.close();
}

Task<> use_layer(std::shared_ptr<Layer> layer) {
  Disk disk(BackingChain(std::vector<std::shared_ptr<Layer>>(1, layer), layer->size()));
  co_await use_disk(disk);
}

}  // namespace diskport::test
