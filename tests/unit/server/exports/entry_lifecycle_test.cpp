#include "server/exports/entry_lifecycle.h"

#include <gtest/gtest.h>

namespace diskport {
namespace {

class EntryLifecycleTest : public testing::Test {
 protected:
  using State = EntryLifecycle::State;
  using Freshness = EntryLifecycle::Freshness;
  using Reason = EntryLifecycle::ReuseReason;
  using Usage = EntryLifecycle::Usage;

  static constexpr Usage kIdle{};
  static constexpr Usage kLeased{.is_leased = true};
  static constexpr Usage kWritten{.change_count = 1};
  static constexpr int kNever = 0;

  EntryLifecycleTest() {
    plain.on_opened(false);
    overlay.on_opened(false);
  }

  // Returns the number of the first tick for which `is_due` returns true, or kNever.
  template <typename IsDue>
  static int first_tick(IsDue is_due) {
    for (int tick = 1; tick <= 100; ++tick) {
      if (is_due()) return tick;
    }
    return kNever;
  }
  static int ticks_to_close(EntryLifecycle& entry, Usage usage) {
    return first_tick([&] { return entry.tick_to_close(usage); });
  }
  int ticks_to_mark_clean(uint64_t change_count) {
    return first_tick([&] { return plain.tick_to_mark_clean(change_count); });
  }

  EntryLifecycle plain{false};
  EntryLifecycle overlay{true};
};

TEST_F(EntryLifecycleTest, AReopenedImageIsMarkedCleanEvenAfterAsManyChangesAsBefore) {
  EXPECT_EQ(ticks_to_mark_clean(5), 3);
  plain.on_closed();
  plain.on_opened(true);
  EXPECT_EQ(ticks_to_mark_clean(5), 3);
}

TEST_F(EntryLifecycleTest, AClosedImageIsNeitherReusedNorClosedAgain) {
  plain.on_closed();
  EXPECT_EQ(plain.state(kIdle), State::kClosed);
  EXPECT_FALSE(plain.may_reuse(Reason::kSameMode, "a", true, kIdle));
  EXPECT_FALSE(plain.may_evict(true, kIdle));
  EXPECT_EQ(plain.freshness(kIdle), Freshness::kCurrent);
}

TEST_F(EntryLifecycleTest, ALeasedImageStaysEvenIfItsExportIsRemoved) {
  overlay.on_export_removed();
  EXPECT_EQ(overlay.state(kLeased), State::kInUse);
  EXPECT_FALSE(overlay.may_evict(true, kLeased));
  EXPECT_EQ(overlay.freshness(kLeased), Freshness::kCurrent);
  EXPECT_EQ(ticks_to_close(overlay, kLeased), kNever);
}

TEST_F(EntryLifecycleTest, AnUnusedImageGivesWayAndClosesOnTheTenthTick) {
  EXPECT_EQ(plain.state(kWritten), State::kUnused);
  EXPECT_TRUE(plain.may_evict(false, kWritten));
  EXPECT_EQ(ticks_to_close(plain, kWritten), 10);
  EXPECT_EQ(ticks_to_close(overlay, kIdle), 10);
}

TEST_F(EntryLifecycleTest, ALeaseRestartsTheCountOfUnusedTicks) {
  EXPECT_FALSE(plain.tick_to_close(kIdle));
  plain.on_leased("a");
  EXPECT_EQ(ticks_to_close(plain, kIdle), 10);
  EXPECT_FALSE(plain.tick_to_close(kLeased));
  EXPECT_EQ(ticks_to_close(plain, kIdle), 10);
}

TEST_F(EntryLifecycleTest, APinnedImageGivesWayOnlyToItsOwnFile) {
  plain.on_pinned();
  EXPECT_EQ(plain.state(kIdle), State::kStandby);
  EXPECT_EQ(ticks_to_close(plain, kIdle), kNever);
  EXPECT_FALSE(plain.may_evict(false, kIdle));
  EXPECT_TRUE(plain.may_evict(true, kIdle));
}

TEST_F(EntryLifecycleTest, AWrittenOverlayIsKeptWithOrWithoutAPin) {
  for (int pins = 0; pins < 2; ++pins) {
    EXPECT_EQ(overlay.state(kWritten), State::kHoldsWrites);
    EXPECT_FALSE(overlay.may_evict(true, kWritten));
    EXPECT_EQ(overlay.freshness(kWritten), Freshness::kCurrent);
    EXPECT_EQ(ticks_to_close(overlay, kWritten), kNever);
    overlay.on_pinned();
  }
}

TEST_F(EntryLifecycleTest, OnlyTheLastPinRemovesAPinnedExport) {
  overlay.on_pinned();
  overlay.on_pinned();
  overlay.on_export_removed();
  overlay.on_unpinned();
  EXPECT_EQ(overlay.state(kWritten), State::kHoldsWrites);
  overlay.on_unpinned();
  EXPECT_EQ(overlay.state(kWritten), State::kRemoved);
}

TEST_F(EntryLifecycleTest, ARemovedOverlayIsOutdatedAndClosesOnTheNextTick) {
  overlay.on_export_removed();
  EXPECT_EQ(overlay.freshness(kWritten), Freshness::kOutdated);
  EXPECT_TRUE(overlay.may_evict(false, kWritten));
  EXPECT_EQ(ticks_to_close(overlay, kWritten), 1);
}

TEST_F(EntryLifecycleTest, APinSavesARemovedOverlay) {
  overlay.on_export_removed();
  overlay.on_pinned();
  EXPECT_EQ(overlay.state(kWritten), State::kHoldsWrites);
}

TEST_F(EntryLifecycleTest, ClosingForgetsARemovalButNotAPin) {
  overlay.on_export_removed();
  plain.on_pinned();
  for (EntryLifecycle* entry : {&overlay, &plain}) {
    entry->on_closed();
    entry->on_opened(false);
  }
  EXPECT_EQ(overlay.state(kWritten), State::kHoldsWrites);
  EXPECT_EQ(plain.state(kIdle), State::kStandby);
}

TEST_F(EntryLifecycleTest, AChangedFileOutdatesAReaderButNotAWriter) {
  EXPECT_EQ(plain.freshness(kIdle), Freshness::kDependsOnFile);
  plain.on_closed();
  plain.on_opened(true);
  EXPECT_EQ(plain.freshness(kIdle), Freshness::kCurrent);
}

TEST_F(EntryLifecycleTest, ASourceKeepsAnImageInAnotherModeOnlyWhileItIsNeeded) {
  overlay.on_leased("a");
  EXPECT_TRUE(overlay.may_reuse(Reason::kStillNeeded, "a", false, kLeased));
  EXPECT_TRUE(overlay.may_reuse(Reason::kStillNeeded, "a", false, kWritten));
  EXPECT_FALSE(overlay.may_reuse(Reason::kStillNeeded, "a", false, kIdle));
  EXPECT_FALSE(overlay.may_reuse(Reason::kStillNeeded, "b", false, kLeased));
  EXPECT_FALSE(overlay.may_reuse(Reason::kSameMode, "a", false, kLeased));
  EXPECT_TRUE(overlay.may_reuse(Reason::kSameMode, "b", true, kIdle));
  overlay.on_closed();
  overlay.on_opened(false);
  EXPECT_FALSE(overlay.may_reuse(Reason::kStillNeeded, "a", false, kLeased));
}

TEST_F(EntryLifecycleTest, DisksAreMarkedCleanOnceAfterChangesStop) {
  for (uint64_t changes = 1; changes < 10; ++changes)
    EXPECT_FALSE(plain.tick_to_mark_clean(changes));
  EXPECT_EQ(ticks_to_mark_clean(10), 3);
  EXPECT_EQ(ticks_to_mark_clean(10), kNever);
  EXPECT_EQ(ticks_to_mark_clean(11), 3);
}

TEST_F(EntryLifecycleTest, ADiskThatAlwaysHasUncommittedChangesIsCommittedEveryFewTicks) {
  const auto ticks_to_commit = [&](Usage usage) {
    return first_tick([&] { return plain.tick_to_commit(usage); });
  };
  EXPECT_EQ(ticks_to_commit(kWritten), kNever);
  for (int round = 0; round < 3; ++round)
    EXPECT_EQ(ticks_to_commit({.has_uncommitted_changes = true}), 3);
}

TEST_F(EntryLifecycleTest, MarkingCleanIsTriedFiveTimesAfterEachChange) {
  for (uint64_t changes = 1; changes <= 2; ++changes) {
    for (int attempt = 0; attempt < 5; ++attempt) {
      EXPECT_EQ(ticks_to_mark_clean(changes), 3);
      plain.on_mark_clean_failed();
    }
    EXPECT_EQ(ticks_to_mark_clean(changes), kNever);
  }
}

}  // namespace
}  // namespace diskport
