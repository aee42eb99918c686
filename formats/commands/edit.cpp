#include "formats/commands/edit.h"

#include "formats/image/chain.h"
#include "formats/image/probe.h"
#include "formats/image/registry.h"
#include "formats/image/restore_source.h"
#include "formats/image/top_file.h"

namespace diskport {
namespace {

constexpr uint64_t kMaxDiskSize = uint64_t{1} << 62;

// REQUIRES: the edit is of a snapshot or a bitmap.
Task<> edit_item(const Driver& driver, File& file, const ImageEdit& edit) {
  switch (edit.kind) {
    case ImageEdit::kCreateSnapshot: return driver.snapshots()->create(file, edit.name);
    case ImageEdit::kRevertSnapshot: return driver.snapshots()->revert(file, edit.name);
    case ImageEdit::kDeleteSnapshot: return driver.snapshots()->remove(file, edit.name);
    case ImageEdit::kAddBitmap: return driver.bitmaps()->add(file, edit.name, edit.size);
    case ImageEdit::kRemoveBitmap: return driver.bitmaps()->remove(file, edit.name);
    case ImageEdit::kClearBitmap: return driver.bitmaps()->clear(file, edit.name);
    default:
      return driver.bitmaps()->set_enabled(file, edit.name, edit.kind == ImageEdit::kEnableBitmap);
  }
}

// REQUIRES: the edit does not grow the disk.
Task<EditResult> edit_file(const Driver& driver, File& file, const ImageEdit& edit) {
  EditResult result;
  result.format = driver.name();
  if (edit.kind == ImageEdit::kRepair) {
    result.repair = co_await driver.check(file, true);
  } else {
    co_await edit_item(driver, file, edit);
  }
  co_return result;
}

uint64_t size_after(const ImageEdit& edit, uint64_t old_size, const std::string& file_name) {
  const uint64_t size = edit.size + (edit.kind == ImageEdit::kGrowBy ? old_size : 0);
  if (size < old_size || size > kMaxDiskSize) {
    fail(EINVAL,
         "{}: it has {} bytes and can only grow, to at most 4 EiB; shrinking would lose data",
         file_name, old_size);
  }
  return size == old_size ? size : align_up(size, kSectorSize);
}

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

// The new size is recorded last, after the new part has been zeroed and flushed. A crash at any
// earlier point leaves an image of the old size.
Task<> grow_top_file(const TopFile& top, uint64_t old_size, uint64_t size) {
  File& file = *top.files.file;
  const bool has_tables = top.driver->traits().has_signature;
  // A raw disk is whatever its file holds, which someone else may have enlarged already.
  if (has_tables || file.size() < size) co_await top.driver->prepare_resize(top.files, size);
  if (has_tables) {
    OpenContext growing = top.context;
    growing.mode.follows_writer = true;
    growing.selection.grown_size = size;
    growing.safekeeping = Safekeeping();
    const OpenedParts opened = co_await top.open(growing);
    Disk disk(top.chain_on(opened.parts.front().layer));
    const std::exception_ptr failure = co_await failure_of(zero_new_part(disk, old_size));
    co_await disk.close();
    if (failure) std::rethrow_exception(failure);
  }
  co_await top.driver->set_size(file, size);
}

Task<EditResult> edit_closed(const TopFile& top, const ImageEdit& edit, uint64_t old_size) {
  if (!edit.grows()) co_return co_await edit_file(*top.driver, *top.files.file, edit);
  EditResult result;
  result.size = size_after(edit, old_size, top.files.file->name());
  if (result.size != old_size) co_await grow_top_file(top, old_size, result.size);
  co_return result;
}

// Clients hold on to the bitmaps that they have negotiated. One that is gone misses no change if it
// calls everything dirty.
void hand_over_bitmaps(OpenedImage& image, OpenedParts& opened) {
  for (auto& [name, bitmap] : opened.bitmaps) {
    if (!bitmap) bitmap = DirtyBitmap::all_dirty();
  }
  Bitmaps earlier = image.bitmaps;
  earlier.merge(image.enabled_bitmaps);
  Bitmaps later = opened.bitmaps;
  later.insert(opened.enabled_bitmaps.begin(), opened.enabled_bitmaps.end());
  for (const auto& [name, bitmap] : earlier)
    bitmap->hand_over_to(later.contains(name) ? later[name] : DirtyBitmap::all_dirty());
  image.bitmaps = opened.bitmaps;
  image.enabled_bitmaps = opened.enabled_bitmaps;
}

void retire_part(const PartDisk& gone) {
  gone.disk->fail_with(
      Error(EIO, Message::of("{}: its part {} is gone", gone.disk->name(), gone.name)));
}

// REQUIRES: the requests of all parts are held.
Task<> reopen(OpenedImage& image, OpenMode mode) {
  const TopFile& top = *image.top;
  OpenContext context = top.context;
  context.mode = mode;
  OpenedParts opened = co_await top.open(context);
  std::vector<PartDisk> earlier = std::exchange(image.parts, {});
  for (const PartLayer& part : opened.parts) {
    BackingChain chain = top.chain_on(part.layer);
    if (image.parts.empty()) chain.enable_skip_map();
    const auto same = std::ranges::find(earlier, part.snapshot_id, &PartDisk::snapshot_id);
    std::shared_ptr<Disk> disk;
    if (same != earlier.end() && same->name == part.name) {
      disk = same->disk;
      disk->replace_chain(std::move(chain));
      earlier.erase(same);
    } else {
      disk = std::make_shared<Disk>(std::move(chain), Disk::Holding::kAlways);
    }
    image.parts.push_back({part.name, disk, part.is_disk, image.driver, part.snapshot_id});
  }
  std::ranges::for_each(earlier, retire_part);
  hand_over_bitmaps(image, opened);
  image.extras = opened.extras;
}

Task<> reopen_or_break(OpenedImage& image, OpenMode mode) {
  try {
    co_await reopen(image, mode);
  } catch (const Error& error) {
    image.is_broken = true;
    for (const PartDisk& part : image.parts) part.disk->fail_with(Error(EIO, error.message()));
    throw;
  }
}

Task<std::vector<Disk::Hold>> hold_parts(const OpenedImage& image) {
  std::vector<Disk::Hold> holds;
  holds.reserve(image.parts.size());
  for (const PartDisk& part : image.parts)
    holds.push_back(co_await part.disk->hold(Disk::Requests::kAll));
  co_return holds;
}

// Syncs what it can while requests still run. The second flush takes what the first has missed.
Task<> flush_ahead(Disk& disk) {
  co_await disk.flush();
  co_await disk.flush();
}

// How much of an image's file a change may touch.
enum class Reach : uint8_t { kBitmaps, kTables, kDamage };

Task<> with_top_closed(OpenedImage& image, Task<> change, Reach reach) {
  // The disks must outlive their holds, even those that the change removes.
  const std::vector<PartDisk> parts = image.parts;
  Disk& disk = *parts.front().disk;
  // Opening a damaged image again could fail, and take away what clients can still read.
  if (reach != Reach::kDamage) disk.require_undamaged();
  co_await flush_ahead(disk);
  const std::vector<Disk::Hold> holds = co_await hold_parts(image);
  co_await disk.mark_clean_while_held();

  // From here on the old writer cannot go on, whatever fails.
  std::exception_ptr failure = co_await failure_of(disk.close());
  OpenMode mode = image.top->context.mode;
  mode.follows_writer = reach != Reach::kDamage;
  if (reach == Reach::kBitmaps) mode.first_free = disk.chain().top().writer()->first_free_offset();
  if (const auto& journal = image.top->context.safekeeping.journal) journal->restart();
  if (!failure) failure = co_await failure_of(std::move(change));
  co_await reopen_or_break(image, mode);
  if (failure) std::rethrow_exception(failure);
}

// A snapshot would go on needing the source.
void require_no_restore(bool is_restoring, const std::string& name, const ImageEdit& edit) {
  if (is_restoring && edit.kind == ImageEdit::kCreateSnapshot)
    fail(EBUSY, "{}: it is an unfinished restore; take the snapshot when that has ended", name);
}

Task<EditResult> edit_at_rest(const Location& location, const ImageEdit& edit,
                              OpenOptions options) {
  std::vector<ProbedFile> chain;
  chain.push_back(co_await open_for_change(location, options));
  const Driver& driver = *chain.front().driver;
  require_support(driver, location.name(), edit);
  require_no_restore(is_unfinished_restore(chain.front().image_info), location.name(), edit);
  if (!edit.grows()) co_return co_await edit_file(driver, *chain.front().stored, edit);

  EditResult result;
  const uint64_t old_size = chain.front().image_info.parts.front().size;
  result.size = size_after(edit, old_size, location.name());
  if (result.size == old_size) co_return result;
  co_await probe_backing_files(options, chain);
  Keyring keyring(options.passphrases);
  const OpenedImage image = co_await open_chain(chain, options, keyring);
  Disk& disk = *image.parts.front().disk;
  co_await disk.close();
  disk.require_undamaged();
  co_await grow_top_file(*image.top, old_size, result.size);
  co_return result;
}

}  // namespace

void require_support(const Driver& driver, const std::string& file_name, const ImageEdit& edit) {
  const auto supports = [&](const Driver& format) {
    return edit.is_of_snapshot() ? format.snapshots() != nullptr : format.bitmaps() != nullptr;
  };
  if ((edit.is_of_snapshot() || edit.is_of_bitmap()) && !supports(driver)) {
    fail(ENOTSUP, "{}: it is {}, and only {} images have {}", file_name, driver.name(),
         list_formats(supports), edit.is_of_snapshot() ? "snapshots" : "bitmaps");
  }
  // An image whose signature has been destroyed also looks like a raw disk, so that must not be
  // reported as clean.
  if (edit.kind == ImageEdit::kRepair && !driver.traits().has_signature) {
    fail(ENOTSUP,
         "{}: it is taken as a raw disk, which has no structure to check; if it should be "
         "something else, its start is damaged",
         file_name);
  }
}

Task<EditResult> edit_image(const Location& location, const ImageEdit& edit, OpenOptions options) {
  if (options.servers != nullptr) {
    if (std::optional<EditResult> result = options.servers->edit(location, edit))
      co_return std::move(*result);
  }
  try {
    co_return co_await edit_at_rest(location, edit, options);
  } catch (const FileInUse& error) {
    throw FileInUse(error.message().with_remedy("stop that one first"));
  }
}

Task<EditResult> edit_in_use(OpenedImage& image, const ImageEdit& edit) {
  const TopFile& top = *image.top;
  const Disk& disk = *image.parts.front().disk;
  require_support(*top.driver, disk.name(), edit);
  require_no_restore(top.restoring != nullptr, disk.name(), edit);
  // A table that has just moved may fail the prefetch, which does no harm.
  if (edit.is_of_snapshot())
    co_await failure_of(top.driver->snapshots()->prefetch(*top.files.file));
  if (edit.changes_content()) image.volumes = std::make_shared<FoundVolumes>();
  Reach reach = edit.is_of_bitmap() ? Reach::kBitmaps : Reach::kTables;
  if (edit.kind == ImageEdit::kRepair) reach = Reach::kDamage;
  EditResult result;
  co_await with_top_closed(image, assign(result, edit_closed(top, edit, disk.size())), reach);
  co_return result;
}

Task<> rework_in_use(OpenedImage& image, std::function<Task<>()> change) {
  co_await with_top_closed(image, change(), Reach::kTables);
}

Task<> switch_in_use(OpenedImage& image, OpenedImage successor, std::function<void()> commit) {
  const std::vector<PartDisk> parts = image.parts;
  Disk& next = *successor.parts.front().disk;
  // The old storage may be failing, which must not keep the disk there.
  co_await failure_of(parts.front().disk->flush());
  co_await flush_ahead(next);
  std::vector<Disk::Hold> holds = co_await hold_parts(image);
  co_await next.flush();
  commit();

  parts.front().disk->trade_chains(next);
  Disk& outdated = next;
  std::swap(*image.top, *successor.top);
  std::ranges::for_each(std::span(parts).subspan(1), retire_part);
  image.parts.resize(1);
  image.parts.front().format = image.driver = successor.driver;
  image.files = successor.files;
  image.extras = successor.extras;
  image.beyond_bitmaps = successor.beyond_bitmaps;
  OpenedParts opened;
  opened.bitmaps = successor.bitmaps;
  opened.enabled_bitmaps = successor.enabled_bitmaps;
  hand_over_bitmaps(image, opened);
  holds.clear();
  try {
    co_await outdated.close();
  } catch (const Error& error) {
    log::warning("the outdated copy was not closed cleanly: {}", error.what());
  }
}

}  // namespace diskport
