// Tests that an image survives power loss while snapshots and bitmaps come and go under its
// clients.
#include <gtest/gtest.h>

#include "formats/commands/edit.h"
#include "tests/crash/recovered_state.h"
#include "tests/crash/workload.h"

namespace diskport::test {
namespace {

// Adds the bitmap "live", then the snapshot "live", and then makes and removes one more of each.
class Admin {
 public:
  explicit Admin(SimulatedDisk& storage) : storage_(storage) {}

  Task<> run(OpenedImage& image) {
    if (!is_version_2) co_await edit(image, ImageEdit::kAddBitmap, "live");
    co_await edit(image, ImageEdit::kCreateSnapshot, "live");
    snapshot_begun = begun_;
    snapshot_ended = storage_.tick();
    co_await edit(image, ImageEdit::kCreateSnapshot, "passing");
    if (!is_version_2) {
      for (const ImageEdit::Kind kind : {ImageEdit::kAddBitmap, ImageEdit::kClearBitmap,
                                         ImageEdit::kDisableBitmap, ImageEdit::kRemoveBitmap})
        co_await edit(image, kind, "passing");
    }
    co_await edit(image, ImageEdit::kDeleteSnapshot, "passing");
  }

  bool is_version_2 = false;  // It has no bitmaps.
  Time snapshot_begun = kNever;
  Time snapshot_ended = kNever;

 private:
  Task<> edit(OpenedImage& image, ImageEdit::Kind kind, std::string name) {
    // A flush takes long enough for the clients to get some changes in.
    co_await image.parts.front().disk->flush();
    begun_ = storage_.tick();
    const ImageEdit wanted{kind, name, kSectorSize};
    co_await edit_in_use(image, wanted);
  }

  SimulatedDisk& storage_;
  Time begun_ = 0;
};

// Judges the snapshot and the bitmap "live", and then takes what the admin has made out of `found`.
std::string fault_in_edits(const Admin& admin, const std::vector<Version>& snapshot,
                           RecoveredState& found, Time moment) {
  const auto found_snapshot = found.snapshots.extract("@live");
  const auto found_bitmap = found.bitmaps.extract("live");
  found.snapshots.erase("@passing");
  found.bitmaps.erase("passing");
  if (!found_snapshot) return moment >= admin.snapshot_ended ? "the snapshot is lost" : "";
  if (found_snapshot.mapped() != snapshot) return "the snapshot has changed";
  if (!found_bitmap)
    return !admin.is_version_2 && found.inconsistent_bitmaps == 0 ? "the bitmap is lost" : "";
  for (size_t sector = 0; sector < TestImage::kSectors; ++sector) {
    if (found.disk[sector] != snapshot[sector] && !found_bitmap.mapped()[sector])
      return "the new bitmap misses a change";
  }
  return "";
}

// Version 2 has no dirty bit to have its COPIED flags repaired, but no refcount may be too low.
void overlook_copied_flags(RecoveredState& found) {
  for (CheckResult* check : {&found.before, &found.after}) {
    if (std::ranges::all_of(check->messages, [](const std::string& message) {
          return message.starts_with("leak") || message.starts_with("the COPIED");
        }))
      check->corruptions = 0;
  }
}

std::string lose_power_under_edits(const TestImage& test_image, uint64_t seed, size_t states) {
  constexpr size_t kSteps = 60;
  TestRuntime runner(Aio::kThreads, test_image.recipe().cache_size, 0);
  SimulatedDisk storage(test_image.files(), seed, {});
  Workload workload(test_image, storage, seed, kSteps);
  Admin admin(storage);
  admin.is_version_2 = test_image.recipe().options.ends_with("compat=0.10");
  std::string fault = runner.run(workload.run({}, std::bind_front(&Admin::run, &admin)));
  if (!fault.empty() || !workload.errors().empty()) return "a request failed: " + fault;

  const RecoveredState last = runner.run(RecoveredState::of(test_image, storage.contents()));
  if (!last.failure.empty() || last.before.leaks != 0) return "it is not clean: " + last.failure;
  const std::vector<Version>& snapshot = last.snapshots.at("@live");
  if (snapshot == last.disk) return "the clients ended too early to prove anything";
  fault = workload.judge_copy(snapshot, admin.snapshot_begun, admin.snapshot_ended);
  if (fault.empty()) fault = test_image.ask_qemu(storage.contents(), last.disk, false);

  std::mt19937_64 random(seed);
  const std::vector<Time>& critical = storage.critical_moments();
  for (size_t state = 0; state < states && fault.empty(); ++state) {
    Time moment = state % 2 == 0 ? random() % storage.now() : critical[random() % critical.size()];
    if (state == 0) moment = storage.now();
    RecoveredState found =
        runner.run(RecoveredState::of(test_image, storage.after_power_loss(moment, random)));
    if (found.failure.empty()) fault = fault_in_edits(admin, snapshot, found, moment);
    // Between the steps of an edit, a flag may be wrong in an image that is marked for repair.
    if (found.was_dirty) found.before = found.after;
    if (admin.is_version_2 && moment < workload.closed()) overlook_copied_flags(found);
    if (fault.empty()) fault = broken_promise(test_image, workload, found, moment);
    if (!fault.empty()) fault += fmt::format(" (seed {}, moment {})", seed, moment);
  }
  return fault;
}

std::vector<Recipe> recipes_with_snapshots() {
  std::vector<Recipe> all = recipes();
  std::erase_if(all, [](const Recipe& recipe) {
    return recipe.format != "qcow2" || !recipe.has_backing || recipe.name.starts_with("DataFile");
  });
  return all;
}

class LiveEditing : public testing::TestWithParam<Recipe> {};

TEST_P(LiveEditing, EveryCrashStateKeepsThePromise) {
  constexpr size_t kStates = 150;
  const TestImage test_image(GetParam());
  const uint64_t trials =
      divide_up(wanted_crash_states(), 8 * recipes_with_snapshots().size() * kStates);
  for (uint64_t seed = 0; seed < trials; ++seed)
    ASSERT_EQ(lose_power_under_edits(test_image, seed, kStates), "");
}

INSTANTIATE_TEST_SUITE_P(Images, LiveEditing, testing::ValuesIn(recipes_with_snapshots()),
                         [](const auto& test) { return test.param.name; });

}  // namespace
}  // namespace diskport::test
