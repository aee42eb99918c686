#include "formats/commands/grow.h"

#include "formats/image/opened_image.h"

namespace diskport {
namespace {

constexpr uint64_t kMaxDiskSize = uint64_t{1} << 62;

// Makes the new end of the disk read as zeros. A backing file that is longer than the image, or
// old data in the last cluster, would otherwise show there.
Task<> zero_new_part(Disk& disk, uint64_t old_size) {
  ChainExtents extents;
  for (uint64_t done = old_size; done < disk.size();) {
    done += co_await disk.chain().walk(GuestOffset(done), disk.size() - done, extents);
    for (const ChainExtent& mapped : extents) {
      if (!mapped.reads_as_zeros() || disk.chain().top().traits().maps_every_cluster)
        co_await disk.zero(mapped.offset, mapped.extent.length, ZeroMode::kUnmap);
    }
  }
}

// Returns the old size, and makes `size` absolute.
Task<uint64_t> prepare_to_grow(const Location& location, uint64_t& size, bool is_relative,
                               const OpenOptions& options) {
  const ProbedFile probed = co_await open_for_change(location, options);
  const uint64_t old_size = probed.image_info.parts.front().size;
  if (is_relative) size += old_size;
  if (size < old_size || size > kMaxDiskSize) {
    fail(EINVAL,
         "{}: it has {} bytes and can only grow, to at most 4 EiB; shrinking would lose data",
         probed.name(), old_size);
  }
  if (size != old_size) size = align_up(size, kSectorSize);
  probed.open_data_files();
  const ImageFiles files = probed.header_files();
  co_await probed.driver->prepare_resize(files, size);
  co_return old_size;
}

}  // namespace

// The new size is recorded last, after the new part has been zeroed and flushed. A crash at any
// earlier point leaves an image of the old size.
Task<uint64_t> grow_image(const Location& location, uint64_t size, bool is_relative,
                          OpenOptions options) {
  const uint64_t old_size = co_await prepare_to_grow(location, size, is_relative, options);
  if (size == old_size) co_return size;
  {
    OpenOptions growing = options;
    growing.file.writable = true;
    growing.selection.grown_size = size;
    const OpenedImage image = co_await open_image(location, growing);
    Disk& disk = *image.parts.front().disk;
    const std::exception_ptr failure = co_await failure_of(zero_new_part(disk, old_size));
    co_await disk.close();
    if (failure) std::rethrow_exception(failure);
  }
  const ProbedFile probed = co_await open_for_change(location, options);
  co_await probed.driver->set_size(*probed.stored, size);
  co_return size;
}

}  // namespace diskport
