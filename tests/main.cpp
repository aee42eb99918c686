#include <gtest/gtest.h>

#include <cstdlib>

#include "io/base/log.h"

int main(int argc, char** argv) {
  // RapidCheck would pick a new seed each time, and a test must not fail only now and then. Set
  // RC_PARAMS to try other seeds or more cases.
  setenv("RC_PARAMS", "seed=1", 0);
  // Many tests cause warnings on purpose.
  diskport::log::start();
  diskport::log::set_threshold(diskport::log::Level::kError);
  testing::InitGoogleTest(&argc, argv);
  return RUN_ALL_TESTS();
}
