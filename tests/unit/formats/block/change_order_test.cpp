#include "formats/block/change_order.h"

#include <gtest/gtest.h>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

class ChangeOrderTest : public testing::Test {
 protected:
  struct Connection {
    explicit Connection(ChangeOrder& order) : client(order, [this] { return arrived; }, 0) {}

    uint64_t arrived = 0;
    ChangeOrder::Client client;
  };

  // Takes `turns` turns of the loop, and fails at their end if `letter` is '!'.
  Task<> fill(ChangeOrder::Range range, char letter, int turns) {
    for (; turns > 0; --turns) co_await Yield();
    if (letter == '!') fail(EIO, "the storage has failed");
    std::fill_n(&disk[range.begin.value()], range.end - range.begin, letter);
  }

  Task<> write(Connection& connection, uint64_t position, uint64_t begin, uint64_t end, char letter,
               int turns = 0) {
    return connection.client.change(
        position, {GuestOffset(begin), GuestOffset(end)},
        [=, this](ChangeOrder::Range part) { return fill(part, letter, turns); });
  }

  TestRuntime runner;
  ChangeOrder order;
  std::string disk = "..........";
};

TEST_F(ChangeOrderTest, ALaterChangeWaitsOnlyForAStalledOneThatItOverlaps) {
  Connection first(order);
  Connection second(order);
  std::array writes{write(first, 1, 0, 4, 'a', 9), write(second, 1, 3, 6, 'b'),
                    write(second, 2, 6, 8, 'c')};
  for (Task<>& each : writes) each.start();
  EXPECT_EQ(disk, "......cc..");
  runner.run(when_all(writes));
  EXPECT_EQ(disk, "aaabbbcc..");
}

TEST_F(ChangeOrderTest, ARequestThatHadArrivedLeavesOutWhatANewerClientHasChanged) {
  Connection old(order);
  old.arrived = 100;
  {
    Connection newer(order);
    runner.run(write(newer, 1, 2, 4, 'n'));
    runner.run(write(newer, 2, 3, 5, 'm'));
    runner.run(write(newer, 3, 8, 10, 'n'));
    EXPECT_EQ(runner.error_of(write(newer, 4, 0, 2, '!')), EIO);
  }
  runner.run(write(old, 100, 0, 9, 'o'));
  EXPECT_EQ(disk, "oonmmooonn");
  runner.run(write(old, 101, 0, 9, 'p'));
  EXPECT_EQ(disk, "pppppppppn") << "it arrived later, so it may be the newest";
}

TEST_F(ChangeOrderTest, ANewerChangeCountsEvenIfItIsStillRunning) {
  Connection old(order);
  old.arrived = 100;
  Connection newer(order);
  std::array writes{write(newer, 1, 2, 4, 'n', 9), write(old, 50, 0, 5, 'o')};
  for (Task<>& each : writes) each.start();
  old.client.advance_to(100);
  runner.run(when_all(writes));
  EXPECT_EQ(disk, "oonno.....");
}

TEST_F(ChangeOrderTest, AnyConnectionOvertakesOneThatIsStalled) {
  Connection other(order);
  Connection old(order);
  Task<> stall = old.client.stall(fill({}, 's', 9));
  stall.start();
  old.arrived = 100;
  runner.run(write(other, 1, 0, 2, 'a'));
  old.arrived = 200;
  runner.run(std::move(stall));
  runner.run(write(old, 100, 0, 4, 'o'));
  EXPECT_EQ(disk, "aaoo......");
  runner.run(write(old, 200, 0, 1, 'p'));
  EXPECT_EQ(disk, "paoo......");
}

TEST_F(ChangeOrderTest, TwoStalledConnectionsDoNotOvertakeEachOther) {
  Connection old(order);
  Connection other(order);
  Task<> long_stall = other.client.stall(fill({}, 's', 99));
  long_stall.start();
  old.arrived = other.arrived = 100;
  runner.run(old.client.stall(fill({}, 's', 0)));
  runner.run(write(old, 50, 0, 4, 'o'));
  runner.run(std::move(long_stall));
  runner.run(write(other, 50, 0, 2, 'n'));
  EXPECT_EQ(disk, "nnoo......");
}

TEST_F(ChangeOrderTest, AfterVeryManyChangesOnlyAnOldRequestAmongThemFails) {
  disk.resize(4 * ChangeOrder::kMaxRemembered, '.');
  Connection old(order);
  Connection recent(order);
  old.arrived = 100;
  Connection newer(order);
  for (size_t count = 0; count <= ChangeOrder::kMaxRemembered; ++count)
    runner.run(write(newer, 1, 10 + (2 * count), 11 + (2 * count), 'n'));
  recent.arrived = 100;
  const Connection newest(order);
  EXPECT_EQ(runner.error_of(write(old, 50, 10, 12, 'o')), EIO);
  runner.run(write(old, 60, 0, 2, 'o'));
  runner.run(write(recent, 50, 12, 14, 'r'));
  EXPECT_EQ(disk.substr(0, 16), "oo........n.rrn.");
}

}  // namespace
}  // namespace diskport::test
