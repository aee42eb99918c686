#include "tests/crash/recovered_state.h"

#include "formats/image/top_file.h"
#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/edit/snapshots.h"
#include "formats/qcow2/snapshot_table.h"
#include "formats/qed/header.h"

namespace diskport::test {
namespace {

// Notes the state of the header, the snapshots and the bitmaps before opening changes it.
// Returns a selection of all snapshots and all consistent bitmaps.
Task<OpenSelection> read_flags(const TestImage& test_image, File& image, RecoveredState& found) {
  OpenSelection selection;
  selection.all_snapshots = true;
  if (test_image.recipe().format == "qed") {
    const qed::Header header = co_await qed::read_header(image);
    found.was_dirty = header.has(qed::kNeedsCheck);
    co_return selection;
  }
  const qcow2::Header header = co_await qcow2::read_header(image);
  found.was_dirty = header.has_incompatible(qcow2::kDirty);
  const qcow2::SnapshotTable snapshots = co_await qcow2::read_snapshot_table(image, header);
  for (const qcow2::Snapshot& snapshot : snapshots.snapshots) {
    if (snapshot.is_half_deleted(header)) ++found.half_deleted_snapshots;
  }
  const qcow2::BitmapDirectory directory = co_await qcow2::read_bitmap_directory(image, header);
  for (const qcow2::Bitmap& bitmap : directory.bitmaps) {
    if (bitmap.has(qcow2::Bitmap::kEnabled)) ++found.enabled_bitmaps;
    if (bitmap.has(qcow2::Bitmap::kInUse)) {
      ++found.inconsistent_bitmaps;
    } else {
      selection.bitmaps.push_back(bitmap.name);
    }
  }
  co_return selection;
}

// An image that is marked as half reverted is refused until the revert has been repeated.
Task<> finish_revert(File& image, RecoveredState& found) {
  const qcow2::Header header = co_await qcow2::read_header(image);
  found.was_half_reverted = header.is_half_reverted();
  if (found.was_half_reverted) co_await qcow2::revert_to_snapshot(image, "old");
}

Task<> examine(const TestImage& test_image, const SimulatedDisk::Files& files,
               RecoveredState& found) {
  const auto image = std::make_shared<MemoryFile>(files[0]);
  const auto data_file = files.size() > 1 ? std::make_shared<MemoryFile>(files[1]) : nullptr;
  if (test_image.recipe().format == "qcow2") co_await finish_revert(*image, found);
  const OpenSelection selection = co_await read_flags(test_image, *image, found);
  found.before = co_await test_image.driver().check(*image, false);
  const TestImage::Opened opened = co_await test_image.open(image, data_file, true, selection);
  found.size = opened.disk->size();
  found.has_backing = !opened.image.top->backing.empty();
  for (const PartLayer& part : opened.contents.parts) {
    std::vector<Version> versions =
        co_await test_image.read(opened.image.top->chain_on(part.layer));
    (part.name.empty() ? found.disk : found.snapshots[part.name]) = std::move(versions);
  }
  for (const auto& bitmap : opened.contents.bitmaps) {
    std::vector<bool>& dirty = found.bitmaps[bitmap.first];
    for (size_t sector = 0; sector < TestImage::kSectors; ++sector) {
      dirty.push_back(bitmap.second->extent_at(test_image.offset_of(sector), 1).is_dirty);
    }
  }
  co_await opened.disk->close();
  found.after = found.before;
  if (image->bytes() != files[0]) found.after = co_await test_image.driver().check(*image, false);
}

}  // namespace

Task<RecoveredState> RecoveredState::of(const TestImage& test_image,
                                        const SimulatedDisk::Files& files) {
  RecoveredState found;
  try {
    co_await examine(test_image, files, found);
  } catch (const Error& error) {
    found.failure = error.what();
  }
  co_return found;
}

}  // namespace diskport::test
