#include "server/nbd/splice_policy.h"

#include <gtest/gtest.h>

#include <array>

namespace diskport::nbd {
namespace {

// A client that keeps eight reads of 1 MiB in flight, on a simulated clock.
class PacedClient {
 public:
  // Reads `count` MiB at the given rates in MiB/s, and returns the share that was copied.
  double copied_share(int count, int spliced_rate, int copied_rate) {
    int copied = 0;
    for (int index = 0; index < count; ++index) {
      bool& is_spliced = in_flight_[index % in_flight_.size()];
      now_ += std::chrono::nanoseconds(1'000'000'000 / (is_spliced ? spliced_rate : copied_rate));
      policy_.note_sent(kMiB, is_spliced, now_);
      copied += is_spliced ? 0 : 1;
      is_spliced = policy_.allows_splicing();
    }
    return static_cast<double>(copied) / count;
  }

 private:
  SplicePolicy policy_;
  SplicePolicy::Clock::time_point now_;
  std::array<bool, 8> in_flight_{true, true, true, true, true, true, true, true};
};

TEST(SplicePolicy, NeverCopiesForAFastOrAVerySlowClient) {
  EXPECT_EQ(PacedClient().copied_share(8000, 4000, 2400), 0);
  EXPECT_EQ(PacedClient().copied_share(8000, 110, 110), 0);
}

TEST(SplicePolicy, CopiesForAClientThatIsFasterThatWay) {
  EXPECT_GT(PacedClient().copied_share(8000, 1250, 2400), 0.9);
}

TEST(SplicePolicy, RarelyCopiesForAClientThatItsNetworkLimits) {
  EXPECT_LT(PacedClient().copied_share(80'000, 1150, 1150), 0.02);
}

TEST(SplicePolicy, SplicesAgainIfThatWasSlowOnlyForAWhile) {
  PacedClient client;
  ASSERT_GT(client.copied_share(200, 1250, 2400), 0.5);
  client.copied_share(1024, 4000, 2400);
  EXPECT_EQ(client.copied_share(8000, 4000, 2400), 0);
}

}  // namespace
}  // namespace diskport::nbd
