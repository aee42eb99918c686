#include "io/async/memory_gate.h"

#include <gtest/gtest.h>

#include "io/async/condition.h"
#include "tests/support/helpers.h"

namespace diskport {
namespace {

struct MemoryGateTest : testing::Test {
  // Each piece of work lasts until end() is called with its number.
  void begin(uint64_t bytes) { tasks.emplace_back(work(tasks.size(), bytes)).start(); }

  void end(size_t number) {
    ending.insert(number);
    changed.notify_all();
    runner.scheduler.poll();
  }

  Task<> work(size_t number, uint64_t bytes) {
    MemoryGate::Turn turn(gate, bytes);
    co_await turn;
    running.insert(number);
    while (!ending.contains(number)) co_await changed.wait();
    running.erase(number);
  }

  test::TestRuntime runner;
  MemoryGate gate{10};
  Condition changed;
  std::set<size_t> running;
  std::set<size_t> ending;
  std::deque<Task<>> tasks;
};

TEST_F(MemoryGateTest, WorkRunsInOrderWithinTheLimitOrAlone) {
  for (const uint64_t bytes : {4, 6, 99, 1}) begin(bytes);
  EXPECT_EQ(running, (std::set<size_t>{0, 1}));
  end(0);
  EXPECT_EQ(running, (std::set<size_t>{1}));
  end(1);
  EXPECT_EQ(running, (std::set<size_t>{2}));
  end(2);
  EXPECT_EQ(running, (std::set<size_t>{3}));
  end(3);
}

TEST_F(MemoryGateTest, WorkThatHangsStopsCounting) {
  for (const uint64_t bytes : {10, 10}) begin(bytes);
  for (const size_t expected : {1, 2}) {
    gate.tick();
    runner.scheduler.poll();
    EXPECT_EQ(running.size(), expected);
  }
  end(0);
  end(1);
}

}  // namespace
}  // namespace diskport
