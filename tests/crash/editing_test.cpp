// Tests that a power loss during a repair or another edit leaves the old image or the new one.
#include <gtest/gtest.h>

#include "formats/qcow2/edit/bitmaps.h"
#include "formats/qcow2/edit/snapshots.h"
#include "formats/qcow2/entries.h"
#include "tests/crash/recovered_state.h"
#include "tests/support/one_data_file.h"

namespace diskport::test {
namespace {

struct Edit {
  std::string name;
  Recipe recipe;
  std::function<Task<>(const TestImage&, const SimulatedDisk&)> perform;
  uint64_t free_blocks = SimulatedDisk::Faults().free_blocks;
  // If the edit may also leave a state between the old and the new, as on a full disk, this
  // returns whether `found` is such a state.
  bool (*is_half_done)(const RecoveredState& found, const RecoveredState& before,
                       const RecoveredState& after) = nullptr;
};

// Only the snapshot that is being deleted has changed, and it is marked so that it is not
// served.
bool is_half_deleted(const RecoveredState& found, const RecoveredState& before,
                     const RecoveredState& after) {
  return found.half_deleted_snapshots == 1 && found.disk == before.disk &&
         found.snapshots == after.snapshots && found.bitmaps == before.bitmaps;
}

// Only the bitmaps have changed, and they have become no cleaner.
bool has_dirtier_bitmaps(const RecoveredState& found, const RecoveredState& before,
                         const RecoveredState& /*after*/) {
  for (const auto& [name, sectors] : before.bitmaps) {
    if (!std::ranges::equal(sectors, found.bitmaps.at(name), std::less_equal())) return false;
  }
  return found.disk == before.disk && found.snapshots == before.snapshots;
}

// The killed server's last change has reached the disk, but the new snapshot has not.
bool has_only_the_unlink(const RecoveredState& found, const RecoveredState& /*before*/,
                         const RecoveredState& after) {
  return found.disk == after.disk && found.snapshots.empty();
}

bool has_lost_its_bitmaps(const RecoveredState& found, const RecoveredState& before,
                          const RecoveredState& /*after*/) {
  return found.bitmaps.empty() && found.disk == before.disk && found.snapshots == before.snapshots;
}

Task<> repair(const TestImage& test_image, const SimulatedDisk& storage) {
  co_await test_image.driver().check(*storage.file(0), true);
}

// A server was killed after it had unlinked the first clusters, and before it had synced that.
Task<> snapshot_after_kill(const TestImage& /*test_image*/, const SimulatedDisk& storage) {
  File& file = *storage.file(0);
  const qcow2::Header header = co_await qcow2::read_header(file);
  Be64 first_table;
  co_await file.read(header.l1_table().offset, writable_bytes_of(first_table));
  const ByteVector unlinked(kSectorSize);
  co_await file.write(qcow2::L1Entry{first_table}.table(), unlinked);
  co_await qcow2::create_snapshot(file, "new");
}

Task<> grow(const TestImage& test_image, const SimulatedDisk& storage) {
  const ImageFiles files{.file = storage.file(0),
                         .named_files = std::make_shared<OneDataFile>(storage.file(1))};
  const uint64_t size = storage.file(1) ? kMiB : 64 * kMiB;
  co_await test_image.driver().prepare_resize(files, size);
  co_await test_image.driver().set_size(*files.file, size);
}

std::vector<Edit> edits() {
  const std::string filled = "qemu-io -c 'write -s source.raw 0 96k' image";
  const std::string used = filled +
                           " && qemu-img snapshot -c old image && qemu-img bitmap --add image "
                           "changes && qemu-io -c 'write -z 8k 100k' image";
  const auto qcow2 = [](std::string then) {
    return Recipe{"", "qcow2", "cluster_size=512", true, std::move(then)};
  };
  const auto overwrite = [](std::string_view offset, std::string_view bytes) {
    return fmt::format(" && printf '{}' | dd of=image bs=1 seek=$(({})) conv=notrunc", bytes,
                       offset);
  };
  const auto named = [](Task<> (*action)(File&, std::string), const std::string& name) {
    return [=](const TestImage& /*test_image*/, const SimulatedDisk& storage) {
      return action(*storage.file(0), name);
    };
  };
  const auto add_bitmap = [](const TestImage& /*test_image*/, const SimulatedDisk& storage) {
    return qcow2::add_bitmap(*storage.file(0), "new", 0);
  };
  // The backing file's name reaches past the first sector, so a torn write of the header could
  // damage it.
  Recipe long_header =
      qcow2(filled + " && qemu-img rebase -u -F raw -b " + std::string(446, 'n') + " image");
  long_header.options = "cluster_size=2k";
  // Its clusters are as large as the simulated disk's blocks and none is free, so any allocation
  // needs space from the disk.
  Recipe crowded = qcow2(used +
                         " && qemu-img snapshot -c new image && qemu-img bitmap --add image more "
                         "&& qemu-io -c 'write -z 130k 9k' image");
  crowded.options = "cluster_size=4k";
  Recipe crowded_version_2 =
      qcow2(filled + " && qemu-img snapshot -c old image && qemu-io -c 'write -z 8k 100k' image");
  crowded_version_2.options = "cluster_size=4k,compat=0.10";
  const auto disable = [](const TestImage& /*test_image*/, const SimulatedDisk& storage) {
    return qcow2::set_bitmap_enabled(*storage.file(0), "changes", false);
  };
  Recipe with_data_file = qcow2(filled);
  with_data_file.options = "cluster_size=2k,data_file=data";
  const auto qed = [&](const std::string& damage) {
    Recipe recipe{"", "qed", "cluster_size=4k,table_size=2", true, filled};
    recipe.damage = "true" + damage;
    return recipe;
  };
  // In QED's first L2 table, the third entry shares the first one's cluster, or the fourth points
  // to the end of the file.
  const std::string shared = overwrite("$(od -An -tu8 -j4096 -N8 image) + 16", R"(\0\060\0\0)");
  const std::string dangling = overwrite("$(od -An -tu8 -j4096 -N8 image) + 24", R"(\0\320\1\0)");
  return {
      {"RepairRefcounts", qcow2(used + overwrite("1024 + 40", R"(\0\0\0\7\0\0)")), repair},
      {"SnapshotAfterKill", qcow2(filled + " && qemu-io -c 'write -z 30k 1k' image"),
       snapshot_after_kill, SimulatedDisk::Faults().free_blocks, has_only_the_unlink},
      {"RepairQed", qed(shared + dangling), repair},
      {"RepairDirtyQed", qed(shared + overwrite("16", R"(\7)")), repair},
      {"ResizeQed", qed(""), grow},
      {"ResizeDataFile", with_data_file, grow},
      {"CreateSnapshot", qcow2(used), named(qcow2::create_snapshot, "new")},
      {"RevertSnapshot", qcow2(used), named(qcow2::revert_to_snapshot, "old")},
      {"DeleteSnapshot", qcow2(used), named(qcow2::delete_snapshot, "old")},
      {"AddFirstBitmap", long_header, add_bitmap},
      {"ClearBitmap", qcow2(used), named(qcow2::clear_bitmap, "changes")},
      {"RemoveBitmap", qcow2(used), named(qcow2::remove_bitmap, "changes")},
      {"Resize", qcow2(used), grow},
      {"DeleteSnapshotOnAFullDisk", crowded, named(qcow2::delete_snapshot, "old"), 0,
       is_half_deleted},
      {"DeleteLastSnapshotOnAFullDisk", crowded, named(qcow2::delete_snapshot, "new"), 0},
      {"RevertSnapshotOnAFullDisk", crowded, named(qcow2::revert_to_snapshot, "old"), 0,
       has_dirtier_bitmaps},
      {"RevertVersion2OnAFullDisk", crowded_version_2, named(qcow2::revert_to_snapshot, "old"), 0,
       has_dirtier_bitmaps},
      {"ClearBitmapOnAFullDisk", crowded, named(qcow2::clear_bitmap, "changes"), 0},
      {"DisableBitmapOnAFullDisk", crowded, disable, 0},
      {"RemoveBitmapOnAFullDisk", crowded, named(qcow2::remove_bitmap, "changes"), 0,
       has_lost_its_bitmaps},
      {"RemoveLastBitmapOnAFullDisk", crowded, named(qcow2::remove_bitmap, "more"), 0},
  };
}

// Returns all that a user of the image can see, for comparing states.
auto visible_state(const RecoveredState& found) {
  return std::tie(found.disk, found.snapshots, found.bitmaps, found.size, found.enabled_bitmaps,
                  found.half_deleted_snapshots);
}

// Returns what is wrong with a crash state, or "". It must be the image from before the edit or
// the one from after it, and the latter if the edit had returned (`is_done`).
std::string fault_in(const Edit& edit, const RecoveredState& found, const RecoveredState& before,
                     const RecoveredState& after, bool is_done) {
  // An image that did not open before its repair need not open until the repair is done.
  if (!is_done && !found.failure.empty() && found.failure == before.failure) return "";
  if (!found.failure.empty()) return found.failure;
  if (is_done && found.was_half_reverted) return "it is still marked as half reverted";
  const bool counts_as_repaired = is_done || (before.was_dirty && !found.was_dirty);
  // Version 2 has no dirty bit to have its COPIED flags repaired, but no refcount may be too low.
  const bool may_have_wrong_flags = !is_done && edit.recipe.options.ends_with("compat=0.10");
  const auto is_harmless = [](const std::string& message) {
    return message.starts_with("leak") || message.starts_with("the COPIED");
  };
  if (found.after.corruptions > (counts_as_repaired ? 0 : before.before.corruptions) &&
      !(may_have_wrong_flags && std::ranges::all_of(found.after.messages, is_harmless))) {
    return found.after.messages.front();
  }
  if (visible_state(found) == visible_state(after)) return "";
  if (!is_done && edit.is_half_done != nullptr && edit.is_half_done(found, before, after))
    return "";
  return visible_state(found) == visible_state(before) && !is_done ? ""
                                                                   : "it is neither old nor new";
}

enum class Moments : uint8_t { kAll, kCritical };

// Performs the edit, and checks crash states from all moments of it or only from the critical
// ones. Returns the first fault, or "".
std::string lose_power_in(const Edit& edit, const TestImage& test_image, SimulatedDisk& storage,
                          Moments moments) {
  TestRuntime runner(Aio::kThreads, kDefaultCacheSize, 0);
  runner.run(edit.perform(test_image, storage));
  const RecoveredState before = runner.run(RecoveredState::of(test_image, test_image.files()));
  const RecoveredState after = runner.run(RecoveredState::of(test_image, storage.contents()));
  EXPECT_EQ(after.failure, "");
  EXPECT_EQ(after.before.corruptions, 0U);
  EXPECT_TRUE(after.before.leaks == 0 || edit.recipe.format == "qed");
  EXPECT_TRUE(visible_state(before) != visible_state(after) || before.before.corruptions != 0);

  std::mt19937_64 random(1);
  const auto backing_name = [&](const ByteVector& image) {
    const ImageFiles files{.file = std::make_shared<MemoryFile>(image)};
    return runner.run(test_image.driver().read_info(files)).backing->name.shown();
  };
  for (Time moment = 0; moment <= storage.now(); ++moment) {
    const bool is_critical =
        moment == storage.now() || std::ranges::binary_search(storage.critical_moments(), moment);
    if (!is_critical && moments == Moments::kCritical) continue;
    for (int state = 0; state < (is_critical ? 24 : 6); ++state) {
      const SimulatedDisk::Files files = storage.after_power_loss(moment, random);
      const RecoveredState found = runner.run(RecoveredState::of(test_image, files));
      std::string fault = fault_in(edit, found, before, after, moment == storage.now());
      if (fault.empty() && backing_name(files[0]) != backing_name(test_image.files()[0]))
        fault = "its backing file has another name";
      if (!fault.empty()) return fmt::format("{} (moment {})", fault, moment);
    }
  }
  return "";
}

class Editing : public testing::TestWithParam<Edit> {};

TEST_P(Editing, ACrashLeavesTheOldImageOrTheNew) {
  const TestImage test_image(GetParam().recipe);
  SimulatedDisk storage(test_image.files(), 1, {.free_blocks = GetParam().free_blocks});
  EXPECT_EQ(lose_power_in(GetParam(), test_image, storage, Moments::kAll), "");
}

// This tests the tests. Each call site of sync() is disabled in turn, and some edit must then
// fail.
TEST(Barriers, RemovingAnyOneOfAnEditIsCaught) {
  std::map<std::string, bool> is_caught;
  for (const Edit& edit : edits()) {
    const TestImage test_image(edit.recipe);
    SimulatedDisk sound(test_image.files(), 1, {.free_blocks = edit.free_blocks});
    TestRuntime().run(edit.perform(test_image, sound));
    for (const std::string& barrier : sound.barriers()) {
      if (is_caught[barrier]) continue;
      SimulatedDisk storage(test_image.files(), 1,
                            {.dropped_barrier = barrier, .free_blocks = edit.free_blocks});
      is_caught[barrier] = !lose_power_in(edit, test_image, storage, Moments::kCritical).empty();
    }
  }
  EXPECT_GE(is_caught.size(), 9U);
  for (const auto& [barrier, was_caught] : is_caught)
    EXPECT_TRUE(was_caught) << "nothing went wrong without the sync at " << barrier;
}

INSTANTIATE_TEST_SUITE_P(Commands, Editing, testing::ValuesIn(edits()),
                         [](const auto& test) { return test.param.name; });

}  // namespace
}  // namespace diskport::test
