// Tests that a disk survives power loss while a job flattens, restores or moves it under its
// clients.
#include <gtest/gtest.h>
#include "formats/commands/edit.h"
#include "formats/image/top_file.h"
#include "formats/jobs/flatten.h"
#include "formats/jobs/mirror.h"
#include "formats/jobs/restore.h"
#include "tests/crash/recovered_state.h"
#include "tests/crash/workload.h"

namespace diskport::test {
namespace {

constexpr size_t kStepsUnderJob = 50;

// Its batches are small, so that clients get between them.
class SimulatedJob final : public Job {
 public:
  explicit SimulatedJob(OpenedImage& image) : Job(0), image_(image) {}

  uint64_t batch_size() const override { return 16 * kKiB; }
  void report(uint64_t /*done*/, uint64_t /*total*/) override {}
  Task<> change_image(std::function<Task<>(OpenedImage&)> change) override {
    co_await change(image_);
  }

 private:
  OpenedImage& image_;
};

Task<> flatten_in_use(OpenedImage& image) {
  SimulatedJob job(image);
  const OpenedImage opened = image;
  co_await flatten(job, opened, "");
}

Task<> become_restore(TopFile& top) {
  const auto source =
      std::make_shared<Disk>(BackingChain(top.backing, top.backing.front()->size()));
  top.backing.assign(1, top.restoring = std::make_shared<SourceLayer>(nullptr, source));
  co_return;
}

Task<> restore_in_use(OpenedImage& image) {
  co_await rework_in_use(image, [&] { return become_restore(*image.top); });
  SimulatedJob job(image);
  const OpenedImage opened = image;
  co_await finish_restore(job, opened);
}

// Calls `judge` for a power loss just before each sync, at as many other moments, and at the end.
template <typename Judge>
std::string lose_power_throughout(const SimulatedDisk& storage, Judge judge) {
  std::mt19937_64 random(1);
  std::vector<Time> moments = storage.critical_moments();
  for (size_t count = moments.size(); count > 0; --count)
    moments.push_back(random() % storage.now());
  moments.push_back(storage.now());
  for (const Time moment : moments) {
    const std::string fault = judge(storage.after_power_loss(moment, random), moment);
    if (!fault.empty()) return fmt::format("{} (moment {})", fault, moment);
  }
  return "";
}

std::string lose_power_in_job(const TestImage& test_image, uint64_t seed,
                              Task<> (*job)(OpenedImage&)) {
  TestRuntime runner(Aio::kThreads, test_image.recipe().cache_size, 0);
  SimulatedDisk storage(test_image.files(), seed, {});
  Workload workload(test_image, storage, seed, kStepsUnderJob);
  const std::string complaint = runner.run(workload.run({}, job));
  if (!complaint.empty() || !workload.errors().empty()) return "a request failed: " + complaint;
  const RecoveredState last = runner.run(RecoveredState::of(test_image, storage.contents()));
  if (last.has_backing || last.before.leaks != 0) return "it has a backing file or leaks";
  if (std::string fault = test_image.ask_qemu(storage.contents(), last.disk, false); !fault.empty())
    return fault;
  return lose_power_throughout(storage, [&](const SimulatedDisk::Files& files, Time moment) {
    RecoveredState found = runner.run(RecoveredState::of(test_image, files));
    if (found.was_dirty) found.before = found.after;
    return broken_promise(test_image, workload, found, moment);
  });
}

std::vector<Recipe> overlay_recipes() {
  std::vector<Recipe> all = recipes();
  std::erase_if(all, [](const Recipe& recipe) { return !recipe.has_backing; });
  for (Recipe& recipe : all) recipe.stride = 64 * kKiB;
  // The snapshot has a part of a cluster, and shows the backing file in the rest.
  all.push_back({"SnapshotWithSubclusters", "qcow2", "cluster_size=16k,extended_l2=on", true,
                 "qemu-io -c 'write -s source.raw 0 18k' image && qemu-img snapshot -c old image"});
  return all;
}

uint64_t trials_per_job() { return divide_up(wanted_crash_states(), 30'000); }

class Backfilling : public testing::TestWithParam<Recipe> {
 protected:
  const TestImage test_image{GetParam()};
};

TEST_P(Backfilling, EveryCrashStateOfAFlattenKeepsThePromise) {
  for (uint64_t seed = 0; seed < trials_per_job(); ++seed)
    ASSERT_EQ(lose_power_in_job(test_image, seed, flatten_in_use), "");
}

INSTANTIATE_TEST_SUITE_P(Images, Backfilling, testing::ValuesIn(overlay_recipes()),
                         [](const auto& test) { return test.param.name; });

TEST(Restoring, EveryCrashStateKeepsThePromise) {
  const TestImage test_image({"", "qcow2", "cluster_size=4k", true});
  for (uint64_t seed = 0; seed < 3 * trials_per_job(); ++seed)
    ASSERT_EQ(lose_power_in_job(test_image, seed, restore_in_use), "");
}

// The target is the storage's second file. `switched` stands for the link on its old name.
Task<> move_in_use(const TestImage& target, SimulatedDisk& storage, Time& switched,
                   OpenedImage& image) {
  SimulatedJob job(image);
  const TestImage::Opened opened = co_await target.open(storage.file(1), nullptr, true);
  const std::shared_ptr<Disk> disk = image.parts.front().disk;
  const auto mirror = std::make_shared<Mirror>(job, disk, opened.disk, "target");
  {
    const Disk::Hold hold = co_await disk->hold(Disk::Requests::kChanges);
    disk->set_follower(mirror);
  }
  co_await mirror->catch_up();
  co_await switch_in_use(image, opened.image, [&] {
    mirror->require_equal();
    disk->set_follower(nullptr);
    switched = storage.tick();
  });
}

TEST(Moving, EveryCrashStateKeepsThePromiseInTheFileThatTheNameLeadsTo) {
  const TestImage source({"", "qcow2", "cluster_size=1k", true});
  const TestImage target({"", "qed", "cluster_size=4k,table_size=2"});
  TestRuntime runner(Aio::kThreads, kDefaultCacheSize, 0);
  for (uint64_t seed = 0; seed < 3 * trials_per_job(); ++seed) {
    SimulatedDisk storage({source.files()[0], target.files()[0]}, seed, {});
    Workload workload(source, storage, seed, 3 * kStepsUnderJob);
    Time switched = kNever;
    ASSERT_EQ(runner.run(workload.run({}, std::bind_front(move_in_use, std::cref(target),
                                                          std::ref(storage), std::ref(switched)))),
              "");
    ASSERT_TRUE(workload.errors().empty());
    const auto judge = [&](const SimulatedDisk::Files& files, Time moment) {
      const bool has_moved = moment >= switched;
      const RecoveredState found =
          runner.run(RecoveredState::of(has_moved ? target : source, {files[has_moved ? 1 : 0]}));
      return broken_promise(source, workload, found, moment);
    };
    ASSERT_EQ(lose_power_throughout(storage, judge), "");
    ASSERT_NE(workload.judge(runner.run(RecoveredState::of(source, {storage.contents()[0]})).disk,
                             storage.now()),
              "")
        << "the clients ended before the switch";
  }
}

}  // namespace
}  // namespace diskport::test
