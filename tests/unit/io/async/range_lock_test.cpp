#include "io/async/range_lock.h"

#include <gtest/gtest.h>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

Task<> hold_range(RangeLock& lock, uint64_t begin, RangeLock::Mode mode, char name,
                  std::string& trace) {
  RangeLock::Claim claim(lock, begin, begin + 10, mode);
  co_await claim.granted();
  trace += name;
  co_await Yield();
  trace += static_cast<char>(std::toupper(name));
}

TEST(RangeLock, ConflictsGoInOrderOfArrivalAndOthersAtOnce) {
  TestRuntime runner;
  RangeLock lock;
  std::string trace;
  std::array tasks{hold_range(lock, 0, RangeLock::kShared, 'a', trace),
                   hold_range(lock, 5, RangeLock::kShared, 'b', trace),
                   hold_range(lock, 9, RangeLock::kExclusive, 'c', trace),
                   hold_range(lock, 18, RangeLock::kShared, 'd', trace),
                   hold_range(lock, 28, RangeLock::kExclusive, 'e', trace)};
  runner.run(when_all(tasks));
  EXPECT_EQ(trace, "abeABEcCdD");
}

Task<> count_under_lock(RangeLock& lock, uint64_t begin, int& counter) {
  for (int round = 0; round < 2000; ++round) {
    RangeLock::Claim claim(lock, begin, 100, RangeLock::kExclusive);
    co_await claim.granted();
    const int seen = counter;
    co_await Yield();
    counter = seen + 1;
  }
}

TEST(RangeLock, ConcurrentLoopsExcludeEachOther) {
  TestRuntime runner;
  RangeLock lock;
  int counter = 0;
  on_threads(runner.runtime, 3,
             [&](size_t number) { return count_under_lock(lock, number, counter); });
  EXPECT_EQ(counter, 6000);
}

}  // namespace
}  // namespace diskport::test
