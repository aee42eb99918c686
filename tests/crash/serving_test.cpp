// Tests that an image survives power loss and failing storage while clients write to it.
//
// A trial runs one Workload to its end on a SimulatedDisk, which records every change and sync. It
// then builds many crash states from that record: the files that a power loss at some moment could
// have left. Each state is reopened and checked against the promise that broken_promise() states.
#include <gtest/gtest.h>

#include <list>

#include "tests/crash/workload.h"

namespace diskport::test {
namespace {

constexpr size_t kStatesPerTrial = 115;
// How many requests each client makes. A trial that is repeated for every call makes fewer.
constexpr size_t kStepsPerTrial = 25;
constexpr size_t kStepsPerShortTrial = 7;
// Running qemu-img is slow, so it sees only one in this many states of a trial.
constexpr size_t kStatesPerQemuCheck = 50;

struct Trial {
  std::string failure;             // It is empty if all went well.
  std::set<std::string> barriers;  // The call sites of the syncs that were made.
  size_t failed_requests = 0;
};

// Returns the moment of the power loss for a trial's state number `state`.
Time choose_moment(const SimulatedDisk& storage, size_t state, std::mt19937_64& random) {
  constexpr size_t kStatesAfterClose = 4;
  constexpr size_t kStatesAroundClose = 16;
  constexpr size_t kLastSyncs = 8;
  // Half of the states fall at any time. The others fall just before a sync ends, when the most
  // changes may be lost or reordered.
  const std::vector<Time>& critical = storage.critical_moments();
  const Time drawn =
      state % 2 == 0 ? random() % storage.now() : critical[random() % critical.size()];
  // Closing happens once in a trial and is brief, so chance would seldom hit it. The first states
  // are therefore placed after it, and at the last few syncs.
  if (state < kStatesAfterClose) return storage.now();
  if (state < kStatesAroundClose) return critical[critical.size() - 1 - (state % kLastSyncs)];
  return drawn;
}

// Runs one trial, and stops at the first state that breaks the promise. With `ask_qemu`, qemu-img
// must also accept a few of the states and read the same data from them.
Trial lose_power(const TestImage& test_image, uint64_t seed, const SimulatedDisk::Faults& faults,
                 bool ask_qemu, bool flushes_each_change = false) {
  TestRuntime runner(Aio::kThreads, test_image.recipe().cache_size, 0);
  SimulatedDisk storage(test_image.files(), seed, faults);
  Workload workload(test_image, storage, seed, kStepsPerTrial);
  if (flushes_each_change) workload.flush_each_change();
  Trial trial{runner.run(workload.run()), storage.barriers(), workload.errors().size()};
  // The only error that a client may see is ENOSPC, and only where space is short.
  const bool may_fill = faults.free_blocks != SimulatedDisk::Faults().free_blocks;
  if (std::ranges::any_of(workload.errors(),
                          [&](int error) { return error != ENOSPC || !may_fill; }))
    trial.failure = "a request failed";

  std::mt19937_64 random(seed);
  for (size_t state = 0; state < kStatesPerTrial && trial.failure.empty(); ++state) {
    const Time moment = choose_moment(storage, state, random);
    const SimulatedDisk::Files files = storage.after_power_loss(moment, random);
    const RecoveredState found = runner.run(RecoveredState::of(test_image, files));
    trial.failure = broken_promise(test_image, workload, found, moment);
    // A crash may leak clusters, but a clean close may not. Nor may a QED image whose header does
    // not ask for a check, since nothing would look for its leaks.
    if (found.before.leaks != 0 && (moment >= workload.closed() ||
                                    (test_image.recipe().format == "qed" && !found.was_dirty))) {
      trial.failure = "an image that counts as clean has leaks";
    }
    if (trial.failure.empty() && ask_qemu && state % kStatesPerQemuCheck == 20)
      trial.failure = test_image.ask_qemu(files, found.disk, found.was_dirty);
    if (!trial.failure.empty()) trial.failure += fmt::format(" (seed {}, moment {})", seed, moment);
  }
  return trial;
}

class Serving : public testing::TestWithParam<Recipe> {
 protected:
  const TestImage test_image{GetParam()};
};

// The states are divided among the images and the five tests below.
uint64_t trials_per_test() {
  return divide_up(wanted_crash_states(), 5 * recipes().size() * kStatesPerTrial);
}

TEST_P(Serving, EveryCrashStateKeepsThePromise) {
  for (uint64_t seed = 0; seed < trials_per_test(); ++seed) {
    ASSERT_EQ(lose_power(test_image, seed, {}, seed % 50 < 2).failure, "");
  }
}

// Entries then reach the file before their data, where the disk read as zeros.
TEST_P(Serving, EveryCrashStateKeepsItWithAFlushAfterEachChange) {
  for (uint64_t seed = 0; seed < trials_per_test(); ++seed) {
    const auto punching = static_cast<SimulatedDisk::Punching>(seed % 3);
    ASSERT_EQ(lose_power(test_image, seed, {.punching = punching}, seed % 50 == 0, true).failure,
              "");
  }
}

// Without hole punching, zeros are written and freed clusters keep their old bytes.
TEST_P(Serving, EveryCrashStateKeepsItWithoutPunches) {
  for (uint64_t seed = 0; seed < trials_per_test(); ++seed) {
    ASSERT_EQ(lose_power(test_image, seed, {.punching = SimulatedDisk::Punching::kIsMissing}, false)
                  .failure,
              "");
  }
}

TEST_P(Serving, EveryCrashStateKeepsItWhenPunchesDropCachedWrites) {
  for (uint64_t seed = 0; seed < trials_per_test(); ++seed) {
    ASSERT_EQ(lose_power(test_image, seed,
                         {.punching = SimulatedDisk::Punching::kDropsCachedWrites}, false)
                  .failure,
              "");
  }
}

// On a full disk, writing and zeroing may fail, but a flush, a trim or closing must not.
TEST_P(Serving, EveryCrashStateKeepsItOnAFullDisk) {
  size_t failed_requests = 0;
  for (uint64_t seed = 0; seed < trials_per_test(); ++seed) {
    const Trial trial =
        lose_power(test_image, seed, {.free_blocks = (5 + (seed * 7)) % 32}, seed % 50 == 0);
    ASSERT_EQ(trial.failure, "");
    failed_requests += trial.failed_requests;
  }
  EXPECT_GT(failed_requests, 0U) << "the disk never filled";
}

// Runs a short workload in which one call to the storage fails, and loses power at its end.
// Returns what went wrong, or "". At most one request may fail, unless the call was a sync: the
// storage may then have dropped changes, so later requests fail too. Sets `calls` to how many
// were made.
std::string fail_one_call(const TestImage& test_image, const SimulatedDisk::Faults& faults,
                          uint64_t& calls) {
  TestRuntime runner(Aio::kThreads, test_image.recipe().cache_size, 0);
  SimulatedDisk storage(test_image.files(), 1, faults);
  Workload workload(test_image, storage, 1, kStepsPerShortTrial);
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

// Makes each call of the workload fail in turn, with each of the two errors.
TEST_P(Serving, AnyCallMayFail) {
  constexpr uint64_t kMinCalls = 60;
  for (uint64_t call = 0, calls = 1; call < calls; ++call) {
    for (const int error : {EIO, ENOSPC}) {
      uint64_t made = 0;
      ASSERT_EQ(fail_one_call(test_image, {.failing_call = call, .error = error}, made), "")
          << "call " << call;
      // A failure while opening ends the workload at once, so `made` is then no guide to its
      // length.
      calls = std::max(made, call < kMinCalls ? call + 2 : 0);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Images, Serving, testing::ValuesIn(recipes()),
                         [](const auto& test) { return test.param.name; });

TEST(Barriers, AFlushedWriteToAnEmptyPlaceTakesOneSyncAndOverDataTwo) {
  constexpr size_t kWarmUp = 4;
  constexpr size_t kWrites = 100;
  for (const std::string format : {"qcow2", "qed"}) {
    for (const bool has_backing : {false, true}) {
      const TestImage test_image(
          {"Flushed", format, "cluster_size=4k", has_backing, "", 512 * kKiB});
      TestRuntime runner;
      const SimulatedDisk storage(test_image.files(), 0, {});
      const auto disk = runner.run(test_image.open(storage.file(0), nullptr, true)).disk;
      const ByteVector data = noise(kSectorSize);
      size_t syncs_before = 0;
      for (size_t cluster = 0; cluster < kWarmUp + kWrites; ++cluster) {
        if (cluster == kWarmUp) syncs_before = storage.critical_moments().size();
        runner.run(disk->write(GuestOffset(cluster * 4 * kKiB), data));
        runner.run(disk->flush());
      }
      EXPECT_EQ(storage.critical_moments().size() - syncs_before, (has_backing ? 2 : 1) * kWrites)
          << format;
      runner.run(disk->close());
    }
  }
}

class OvertakingCommit : public testing::TestWithParam<std::string> {
 protected:
  // Leaves a commit that needs two rounds after its first, and then makes a change that needs one.
  std::shared_ptr<Disk> prepare(const SimulatedDisk& storage) {
    const TestImage::Opened opened = runner.run(test_image.open(storage.file(0), nullptr, true));
    writer = opened.contents.parts[0].layer->writer();
    for (uint64_t cluster = 0; cluster < 4; ++cluster) {
      runner.run(opened.disk->write(GuestOffset(cluster * 4 * kKiB), noise(kSectorSize)));
      runner.run(opened.disk->flush());
    }
    runner.run(opened.disk->write(GuestOffset(64 * kKiB), noise(64 * kKiB)));
    EXPECT_FALSE(runner.run(writer->commit_round(NextCommit::kBegin)));
    runner.run(opened.disk->write(GuestOffset(128 * kKiB), noise(kSectorSize)));
    return opened.disk;
  }

  const TestImage test_image{{"Flushed", GetParam(), "cluster_size=4k", false, "", 512 * kKiB}};
  TestRuntime runner;
  LayerWriter* writer = nullptr;
};

// The cache drops entries that it has written, so the file must keep them.
TEST_P(OvertakingCommit, IsNotUndoneAfterItsSyncHasFailed) {
  const SimulatedDisk sound(test_image.files(), 0, {});
  const auto first = prepare(sound);
  ASSERT_TRUE(runner.run(writer->commit_round(NextCommit::kBegin)));

  const SimulatedDisk failing(test_image.files(), 0,
                              {.failing_call = sound.calls() - 1, .error = EIO});
  const auto second = prepare(failing);
  for (int attempt = 0; attempt < 2; ++attempt) {
    EXPECT_THROW(runner.run(writer->commit_round(NextCommit::kBegin)), Error);
    ASSERT_TRUE(failing.has_failed_to_sync());
    EXPECT_TRUE(failing.contents() == sound.contents()) << "attempt " << attempt;
  }
}

INSTANTIATE_TEST_SUITE_P(Formats, OvertakingCommit, testing::Values("qcow2", "qed"));

// This tests the tests. Each call site of sync() is disabled in turn, and some trial must then
// fail. If none does, either the simulation is too weak or that sync is not needed.
TEST(Barriers, RemovingAnyOneIsCaught) {
  std::list<TestImage> test_images;
  std::map<std::string, std::vector<const TestImage*>> users;
  for (const Recipe& recipe : recipes()) {
    if (!recipe.has_backing) continue;
    const TestImage& test_image = test_images.emplace_back(recipe);
    for (const std::string& barrier : lose_power(test_image, 0, {}, false).barriers)
      users[barrier].push_back(&test_image);
  }
  EXPECT_GE(users.size(), 10U);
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

// Likewise, a trial must fail if cached writes are not written back before a punch drops them.
TEST(Barriers, LeavingOutTheWriteBackBeforeAPunchIsCaught) {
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
