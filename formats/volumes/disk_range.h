#pragma once

#include "formats/block/disk.h"

namespace diskport {

// Consecutive bytes of a disk. Every volume is read and written through one of these.
struct DiskRange {
  static DiskRange whole(std::shared_ptr<Disk> disk) {
    const uint64_t size = disk->size();
    return {std::move(disk), 0, size};
  }

  // Returns as much of the inner range as lies within this one.
  DiskRange subrange(uint64_t start, uint64_t length) const {
    start = std::min(start, size);
    return {disk, offset + start, std::min(length, size - start)};
  }

  GuestOffset at(uint64_t position) const { return GuestOffset(offset + position); }

  // Any position may be given. Bytes past the end of the range read as zeros, which no signature
  // or checksum matches.
  Task<ByteVector> read(uint64_t position, uint64_t length) const {
    ByteVector bytes(length);
    const DiskRange inside = subrange(position, length);
    if (inside.size != 0) co_await disk->read(inside.at(0), Bytes(bytes).first(inside.size));
    co_return bytes;
  }

  std::shared_ptr<Disk> disk;
  uint64_t offset = 0;
  uint64_t size = 0;
};

}  // namespace diskport
