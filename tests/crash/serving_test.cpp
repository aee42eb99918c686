// Power loss and failing disks under a server that is being written to.
#include <gtest/gtest.h>

#include <list>

#include "io/base/log.h"
#include "tests/crash/recovered_state.h"
#include "tests/crash/workload.h"

namespace diskport::test {
namespace {

constexpr size_t kStatesPerRun = 115;

// Empty if the promise holds.
std::string broken_promise(const TestImage& test_image, const Workload& workload,
                           const RecoveredState& found, Time moment) {
  if (!found.failure.empty()) return found.failure;
  const bool may_need_repair = found.was_dirty && test_image.recipe().format == "qcow2";
  if (found.before.corruptions != 0 && !may_need_repair) return found.before.messages.front();
  if (found.after.corruptions != 0) return found.after.messages.front();
  for (const auto& snapshot : found.snapshots) {
    if (snapshot.second != test_image.original()) return "the snapshot has changed";
  }
  for (const auto& bitmap : found.bitmaps) {
    for (size_t sector = 0; sector < TestImage::kSectors; ++sector) {
      if (found.disk[sector] != test_image.original()[sector] && !bitmap.second[sector])
        return "a bitmap misses a change";
    }
  }
  if (moment >= workload.closed() && (found.was_dirty || found.inconsistent_bitmaps != 0))
    return "the close was not clean";
  return workload.judge(found.disk, moment);
}

struct Trial {
  std::string failure;
  std::set<std::string> barriers;
  size_t failed_requests = 0;
};

Trial lose_power(const TestImage& test_image, uint64_t seed, const SimulatedDisk::Faults& faults,
                 bool ask_qemu) {
  TestRuntime runner(Aio::kThreads, test_image.recipe().cache_size, 0);
  SimulatedDisk storage(test_image.files(), seed, faults);
  Workload workload(test_image, storage, seed, 25);
  Trial trial{runner.run(workload.run()), storage.barriers(), workload.errors().size()};
  const bool may_fill = faults.free_blocks != SimulatedDisk::Faults().free_blocks;
  if (std::ranges::any_of(workload.errors(),
                          [&](int error) { return error != ENOSPC || !may_fill; }))
    trial.failure = "a request failed";

  std::mt19937_64 random(seed);
  const std::vector<Time>& critical = storage.critical_moments();
  for (size_t state = 0; state < kStatesPerRun && trial.failure.empty(); ++state) {
    Time moment = state % 2 == 0 ? random() % storage.now() : critical[random() % critical.size()];
    if (state < 16)
      moment =
          state < 4 ? storage.now() : critical[critical.size() - 1 - (state % 8)];  // the close
    const SimulatedDisk::Files files = storage.after_power_loss(moment, random);
    const RecoveredState found = runner.run(RecoveredState::of(test_image, files));
    trial.failure = broken_promise(test_image, workload, found, moment);
    if (found.before.leaks != 0 && (moment >= workload.closed() ||
                                    (test_image.recipe().format == "qed" && !found.was_dirty))) {
      trial.failure = "an image that counts as clean has leaks";
    }
    if (trial.failure.empty() && ask_qemu && state % 50 == 20)
      trial.failure = test_image.ask_qemu(files, found.disk, found.was_dirty);
    if (!trial.failure.empty()) trial.failure += fmt::format(" (seed {}, moment {})", seed, moment);
  }
  return trial;
}

class Serving : public testing::TestWithParam<Recipe> {
 protected:
  Serving() { log::set_threshold(log::Level::kError); }

  const TestImage test_image{GetParam()};
};

// The states are divided among the images and four kinds of storage.
uint64_t runs_per_test() {
  const char* wanted = secure_getenv("DISKPORT_CRASH_STATES");
  const uint64_t states = wanted != nullptr ? parse_number(wanted, 1, UINT32_MAX) : 30'000;
  return divide_up(states, 4 * recipes().size() * kStatesPerRun);
}

TEST_P(Serving, EveryCrashStateKeepsThePromise) {
  for (uint64_t seed = 0; seed < runs_per_test(); ++seed) {
    ASSERT_EQ(lose_power(test_image, seed, {}, seed % 50 < 2).failure, "");
  }
}

TEST_P(Serving, EveryCrashStateKeepsItWithoutPunches) {
  for (uint64_t seed = 0; seed < runs_per_test(); ++seed) {
    ASSERT_EQ(lose_power(test_image, seed, {.punching = SimulatedDisk::Punching::kIsMissing}, false)
                  .failure,
              "");
  }
}

TEST_P(Serving, EveryCrashStateKeepsItWhenPunchesDropCachedWrites) {
  for (uint64_t seed = 0; seed < runs_per_test(); ++seed) {
    ASSERT_EQ(lose_power(test_image, seed,
                         {.punching = SimulatedDisk::Punching::kDropsCachedWrites}, false)
                  .failure,
              "");
  }
}

// Writes and zeroings may fail there, but no flush, trim or close.
TEST_P(Serving, EveryCrashStateKeepsItOnAFullDisk) {
  size_t failed_requests = 0;
  for (uint64_t seed = 0; seed < runs_per_test(); ++seed) {
    const Trial trial =
        lose_power(test_image, seed, {.free_blocks = (5 + (seed * 7)) % 32}, seed % 50 == 0);
    ASSERT_EQ(trial.failure, "");
    failed_requests += trial.failed_requests;
  }
  EXPECT_GT(failed_requests, 0U) << "the disk never filled";
}

std::string fail_one_call(const TestImage& test_image, const SimulatedDisk::Faults& faults,
                          uint64_t& calls) {
  TestRuntime runner(Aio::kThreads, test_image.recipe().cache_size, 0);
  SimulatedDisk storage(test_image.files(), 1, faults);
  Workload workload(test_image, storage, 1, 7);
  if (std::string complaint = runner.run(workload.run()); !complaint.empty()) return complaint;
  calls = storage.calls();
  if (std::ranges::count(workload.errors(), faults.error) != std::ssize(workload.errors()))
    return "a client got another error";
  if (workload.errors().size() > 1 && !storage.has_failed_to_sync())
    return "requests went on failing";
  std::mt19937_64 random(faults.failing_call);
  const SimulatedDisk::Files files = storage.after_power_loss(storage.now(), random);
  return broken_promise(test_image, workload, runner.run(RecoveredState::of(test_image, files)),
                        storage.now());
}

TEST_P(Serving, AnyCallMayFail) {
  for (uint64_t call = 0, calls = 1; call < calls; ++call) {
    for (const int error : {EIO, ENOSPC}) {
      uint64_t made = 0;
      ASSERT_EQ(fail_one_call(test_image, {.failing_call = call, .error = error}, made), "")
          << "call " << call;
      calls = std::max(made, call < 60 ? call + 2 : 0);  // an early failure ends the workload early
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Images, Serving, testing::ValuesIn(recipes()),
                         [](const auto& test) { return test.param.name; });

TEST(Barriers, RemovingAnyOneIsCaught) {
  log::set_threshold(log::Level::kError);
  std::list<TestImage> subjects;
  std::map<std::string, std::vector<const TestImage*>> users;
  for (const Recipe& recipe : recipes()) {
    if (!recipe.has_backing) continue;
    const TestImage& test_image = subjects.emplace_back(recipe);
    for (const std::string& barrier : lose_power(test_image, 0, {}, false).barriers)
      users[barrier].push_back(&test_image);
  }
  EXPECT_GE(users.size(), 12U);
  for (const auto& [barrier, images] : users) {
    bool is_caught = false;
    for (uint64_t attempt = 0; attempt < 60 && !is_caught; ++attempt) {
      is_caught = !lose_power(*images[attempt % images.size()], attempt,
                              {.dropped_barrier = barrier}, false)
                       .failure.empty();
    }
    EXPECT_TRUE(is_caught) << "nothing went wrong without the sync at " << barrier;
  }
}

TEST(Barriers, LeavingOutTheWriteBackBeforeAPunchIsCaught) {
  log::set_threshold(log::Level::kError);
  const TestImage test_image(recipes().back());
  const SimulatedDisk::Faults faults{.punching = SimulatedDisk::Punching::kDropsCachedWrites,
                                     .ignores_write_back = true};
  bool is_caught = false;
  for (uint64_t seed = 0; seed < 20 && !is_caught; ++seed) {
    is_caught = !lose_power(test_image, seed, faults, false).failure.empty();
  }
  EXPECT_TRUE(is_caught);
}

}  // namespace
}  // namespace diskport::test
