#include "formats/block/group_commit.h"

#include <gtest/gtest.h>

#include <list>

#include "io/async/condition.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

// A writer whose commits take two rounds, each of which ends when the test says so. It records a
// 'B' for each round that begins a commit, and a '-' for any other.
class GroupCommitTest : public testing::Test, private LayerWriter {
 protected:
  Task<>& start_flush() { return start(commits.flush(*this)); }
  Task<>& start_change() { return start(commits.track(until(change_ended))); }
  Task<>& start_overwrite() { return start(commits.track_overwrite(until(overwrite_ended))); }
  void change() {
    start_change();
    end(change_ended);
  }
  void end(Condition& event) {
    event.notify_all();
    runner.scheduler.poll();
  }

  TestRuntime runner;
  GroupCommit commits;
  Condition round_ended;
  Condition change_ended;
  Condition overwrite_ended;
  std::string rounds;
  bool fails = false;

 private:
  static Task<> until(Condition& event) { co_await event.wait(); }
  Task<>& start(Task<> task) {
    tasks_.push_back(std::move(task));
    tasks_.back().start();
    return tasks_.back();
  }

  Task<bool> commit_round(NextCommit next) override {
    rounds += next == NextCommit::kBegin ? 'B' : '-';
    co_await round_ended.wait();
    if (std::exchange(fails, false)) fail(EIO, "the round has failed");
    co_return next == NextCommit::kNone;
  }
  uint64_t cluster_size() const override { return 1; }
  uint64_t zero_unit(const Extent& /*extent*/, ZeroMode /*mode*/) const override { return 0; }
  void begin_change(GuestOffset /*offset*/, uint64_t /*length*/) override {}
  void check_overwrite(const Extent& /*extent*/) override {}
  bool wants_commit() const override { return false; }
  bool needs_mark_clean() const override { return false; }
  Task<> mark_clean() override { return commit(); }

  std::list<Task<>> tasks_;
};

TEST_F(GroupCommitTest, AFlushJoinsARunningCommitButNotAFinishedOne) {
  start_flush();
  const Task<>& joining = start_flush();
  end(round_ended);
  EXPECT_FALSE(joining.done());
  end(round_ended);
  EXPECT_TRUE(joining.done());
  start_flush();
  end(round_ended);
  end(round_ended);
  EXPECT_EQ(rounds, "B-B-");
}

TEST_F(GroupCommitTest, AFlushAfterAChangeSharesOneRoundWithTheRunningCommit) {
  const Task<>& first = start_flush();
  change();
  const Task<>& second = start_flush();
  end(round_ended);
  end(round_ended);
  EXPECT_TRUE(first.done());
  EXPECT_FALSE(second.done());
  end(round_ended);
  EXPECT_TRUE(second.done());
  EXPECT_EQ(rounds, "BB-");
}

TEST_F(GroupCommitTest, AFlushDoesNotRelyOnARoundThatFailed) {
  Task<>& first = start_flush();
  const Task<>& second = start_flush();
  fails = true;
  end(round_ended);
  EXPECT_THROW(first.await_resume(), Error);
  end(round_ended);
  EXPECT_FALSE(second.done());
  end(round_ended);
  EXPECT_TRUE(second.done());
  EXPECT_EQ(rounds, "BB-");
}

TEST_F(GroupCommitTest, FlushesWaitOnlyForOverwritesAndOnlyIfTheyComeInCrowds) {
  start_overwrite();
  start_change();
  start_flush();
  start_flush();
  end(round_ended);
  end(round_ended);
  start_flush();
  EXPECT_EQ(rounds, "B-");
  end(overwrite_ended);
  EXPECT_EQ(rounds, "B-B");
  end(change_ended);
  end(round_ended);
  end(round_ended);
}

}  // namespace
}  // namespace diskport::test
