// Tests that an image loses no acknowledged change when its writer is killed, and that a power loss
// or a second kill during the recovery does no more harm than at any other time.
//
// A trial runs one Workload, and at random moments copies the storage and the journal, as a kill
// would leave them. Each copy is then recovered.
#include <gtest/gtest.h>

#include "tests/crash/workload.h"

namespace diskport::test {
namespace {

constexpr size_t kStepsBeforeClose = 25;
constexpr size_t kKillsPerTrial = 8;
constexpr size_t kPowerLossesPerRecovery = 5;

struct Kill {
  Time moment = 0;
  std::unique_ptr<SimulatedDisk> storage;
  std::vector<uint64_t> journal;
};

class KillTrial {
 public:
  enum class Keeping : uint8_t { kJournal, kNoKeeper };

  // Syncs are dropped only in the recovery.
  KillTrial(const TestImage& test_image, uint64_t seed, SimulatedDisk::Faults faults,
            Keeping keeping = Keeping::kJournal)
      : test_image_(test_image),
        faults_(std::move(faults)),
        runner_(Aio::kThreads, test_image.recipe().cache_size, 0),
        random_(seed),
        storage_(test_image.files(), seed,
                 {.punching = faults_.punching, .free_blocks = faults_.free_blocks}),
        workload_(test_image, storage_, seed, kStepsBeforeClose) {
    if (seed % 2 == 1) workload_.flush_each_change();
    safekeeping_.is_needed = true;
    if (keeping == Keeping::kNoKeeper) return;
    safekeeping_.journal = std::make_shared<Journal>(JournalSubject());
    safekeeping_.journal->set_kept(true);
  }

  // Returns what went wrong, or "".
  std::string run() {
    std::vector<Kill> kills(kKillsPerTrial);
    sample_kills(storage_, kills);
    std::string failure = runner_.run(workload_.run(safekeeping_));
    for (Kill& kill : kills) {
      if (!failure.empty()) break;
      failure = recover_and_judge(kill);
      if (!failure.empty()) failure += fmt::format(" (killed at {})", kill.moment);
    }
    return failure;
  }

  const std::set<std::string>& recovery_barriers() const { return barriers_; }

 private:
  // Leaves in each of `kills` a moment that is drawn evenly from all of the storage's run.
  void sample_kills(SimulatedDisk& storage, std::span<Kill> kills) {
    storage.observe([this, &storage, kills, seen = uint64_t{0}]() mutable {
      const uint64_t slot = seen < kills.size() ? seen : random_() % (seen + 1);
      ++seen;
      if (slot >= kills.size()) return;
      kills[slot] = {storage.now(), storage.after_kill(faults_), {}};
      if (!safekeeping_.journal) return;
      SharedMemory memory{UniqueFd(dup(safekeeping_.journal->fd()))};
      const SharedMemory::Words words = memory.map_all();
      kills[slot].journal.assign(words.begin(), words.end());
    });
  }

  std::string recover(const SimulatedDisk& storage, const std::vector<uint64_t>& journal) {
    if (!JournalContents::subject_of(journal)) return "";
    try {
      runner_.run(test_image_.recover(storage, JournalContents::parse(journal, "image")));
    } catch (const Error& error) {
      return error.what();
    }
    return "";
  }

  std::string recover_and_judge(Kill& kill) {
    SimulatedDisk& storage = *kill.storage;
    Kill keeper_kill;
    sample_kills(storage, {&keeper_kill, 1});
    std::string failure = recover(storage, kill.journal);
    barriers_.insert(storage.barriers().begin(), storage.barriers().end());
    if (failure.empty()) failure = judge_recovered(storage.contents(), kill.moment);

    for (size_t loss = 0; loss < kPowerLossesPerRecovery && failure.empty(); ++loss) {
      const std::vector<Time>& critical = storage.critical_moments();
      const bool is_after = loss == 0 || critical.empty();
      const Time moment = is_after ? storage.now() : critical[random_() % critical.size()];
      const SimulatedDisk::Files files = storage.after_power_loss(moment, random_);
      if (is_after && !critical.empty()) {
        // The keeper lets go of an image only once all of it is durable.
        failure = judge_recovered(files, kill.moment);
      } else {
        const RecoveredState found = runner_.run(RecoveredState::of(test_image_, files));
        failure = broken_promise(test_image_, workload_, found, kill.moment);
      }
      if (!failure.empty()) failure += fmt::format(" after a power loss at {}", moment);
    }

    if (!failure.empty() || !keeper_kill.storage) return failure;
    failure = recover(*keeper_kill.storage, kill.journal);
    if (failure.empty()) failure = judge_recovered(keeper_kill.storage->contents(), kill.moment);
    return failure.empty() ? "" : failure + " after a second recovery";
  }

  std::string judge_recovered(const SimulatedDisk::Files& files, Time moment) {
    const RecoveredState found = runner_.run(RecoveredState::of(test_image_, files));
    if (std::string broken = broken_promise(test_image_, workload_, found, moment); !broken.empty())
      return broken;
    if (found.inconsistent_bitmaps != 0) return "a bitmap is inconsistent";
    // Without room for its bits, a bitmap marks more than has changed.
    const bool has_room = faults_.free_blocks == SimulatedDisk::Faults().free_blocks;
    for (const auto& bitmap : found.bitmaps) {
      for (size_t sector = 0; has_room && sector < TestImage::kSectors; ++sector) {
        if (bitmap.second[sector] && !workload_.was_requested(sector, moment))
          return "a bitmap marks too much";
      }
    }
    return workload_.judge_kill(found.disk, moment);
  }

  const TestImage& test_image_;
  const SimulatedDisk::Faults faults_;
  TestRuntime runner_;
  std::mt19937_64 random_;
  SimulatedDisk storage_;
  Workload workload_;
  Safekeeping safekeeping_;
  std::set<std::string> barriers_;
};

class Killing : public testing::TestWithParam<Recipe> {
 protected:
  const TestImage test_image{GetParam()};
};

// These tests get a third as many states as those of serving_test.cpp.
uint64_t kill_trials() {
  constexpr uint64_t kStatesPerSeed = 3 * kKillsPerTrial * (kPowerLossesPerRecovery + 2);
  return divide_up(wanted_crash_states() / 3, recipes().size() * kStatesPerSeed);
}

TEST_P(Killing, EveryCrashStateOfARecoveryKeepsThePromise) {
  for (uint64_t seed = 0; seed < kill_trials(); ++seed) {
    const auto punching = static_cast<SimulatedDisk::Punching>(seed % 3);
    ASSERT_EQ(KillTrial(test_image, seed, {.punching = punching}).run(), "") << "seed " << seed;
  }
}

TEST_P(Killing, EveryCrashStateOfARecoveryKeepsItOnAFullDisk) {
  for (uint64_t seed = 0; seed < kill_trials(); ++seed) {
    ASSERT_EQ(KillTrial(test_image, seed, {.free_blocks = (5 + (seed * 7)) % 32}).run(), "")
        << "seed " << seed;
  }
}

// This is how an image on remote storage is served.
TEST_P(Killing, EveryCrashStateWithoutAKeeperHasAllAcknowledgedChanges) {
  for (uint64_t seed = 0; seed < kill_trials(); ++seed) {
    SimulatedDisk::Faults faults;
    if (seed % 3 == 2) faults.free_blocks = (5 + (seed * 7)) % 32;
    ASSERT_EQ(KillTrial(test_image, seed, faults, KillTrial::Keeping::kNoKeeper).run(), "")
        << "seed " << seed;
  }
}

// The storage may have dropped the data, and the keeper's own sync need not report that.
TEST_P(Killing, AJournalIsNotUsedAfterASyncHasFailed) {
  size_t failed_syncs = 0;
  for (uint64_t call = 0; call < 300 && failed_syncs < 5; ++call) {
    TestRuntime runner(Aio::kThreads, GetParam().cache_size, 0);
    SimulatedDisk storage(test_image.files(), 1, {.failing_call = call, .error = EIO});
    const auto journal = std::make_shared<Journal>(JournalSubject());
    Workload workload(test_image, storage, 1, 7);
    const Safekeeping safekeeping{.is_needed = false, .journal = journal};
    runner.run(workload.run(safekeeping));
    // A workload whose start has failed has changed nothing.
    if (!storage.has_failed_to_sync() || workload.errors().size() == 1) continue;
    ++failed_syncs;
    SharedMemory memory{UniqueFd(dup(journal->fd()))};
    EXPECT_THROW(JournalContents::parse(memory.map_all(), "image"), Error) << "call " << call;
  }
  EXPECT_GT(failed_syncs, 0U);
}

// The writer has freed a cluster only in memory, and has given it to a write since.
TEST(Recovery, AReusedClusterLosesTheRefcountOfItsEarlierOwners) {
  const TestImage test_image(
      {"Reused", "qcow2", "cluster_size=4k", false, "qemu-io -c 'write 0 4k' image"});
  // qemu-img puts the refcount block in the third cluster, and the first data in the sixth.
  constexpr size_t kNextCluster = 6;
  SimulatedDisk::Files files = test_image.files();
  ASSERT_EQ(files[0].size(), kNextCluster * 4 * kKiB);
  files[0].resize(files[0].size() + (4 * kKiB));
  writable_array_in<Be16>(Bytes(files[0]).subspan(8 * kKiB))[kNextCluster] = 3;
  JournalContents journal;
  journal.used_end = HostOffset(files[0].size());
  journal.entries.push_back(
      {{TablePlace::kL2, 1}, {(uint64_t{1} << 63) | (kNextCluster * 4 * kKiB)}});
  TestRuntime runner;
  const SimulatedDisk storage(files, 0, {});
  runner.run(test_image.recover(storage, journal));
  const CheckResult result = runner.run(test_image.driver().check(*storage.file(0), false));
  EXPECT_EQ(result.corruptions + result.leaks, 0U);
}

INSTANTIATE_TEST_SUITE_P(Images, Killing, testing::ValuesIn(recipes()),
                         [](const auto& test) { return test.param.name; });

// This tests the tests, as in serving_test.cpp, for the syncs that only a recovery makes.
TEST(Barriers, RemovingAnyOneFromARecoveryIsCaught) {
  std::set<std::string> uncaught;
  std::set<std::string> caught;
  for (const Recipe& recipe : recipes()) {
    if (recipe.name != "Plain" && recipe.name != "DataFile" && recipe.name != "Qed") continue;
    const TestImage test_image(recipe);
    KillTrial whole(test_image, 0, {});
    ASSERT_EQ(whole.run(), "");
    for (const std::string& barrier : whole.recovery_barriers()) {
      if (barrier.find("recovery.cpp") == std::string::npos) continue;
      for (uint64_t seed = 0; seed < 40 && !caught.contains(barrier); ++seed) {
        if (!KillTrial(test_image, seed, {.dropped_barrier = barrier}).run().empty())
          caught.insert(barrier);
      }
      if (!caught.contains(barrier)) uncaught.insert(barrier);
    }
  }
  EXPECT_EQ(uncaught, std::set<std::string>());
  EXPECT_EQ(caught.size(), 5U);
}

}  // namespace
}  // namespace diskport::test
