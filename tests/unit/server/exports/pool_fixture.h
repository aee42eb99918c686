#pragma once

#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>
#include <string>

#include "server/exports/image_pool.h"
#include "tests/support/helpers.h"

namespace diskport::test {

// An image pool, and a directory for raw images.
class PoolFixture : public testing::Test {
 protected:
  void TearDown() override { EXPECT_TRUE(loop.run(pool.close_all())); }

  // Creates a file that is full of one letter, or rewrites it in place.
  std::filesystem::path write_raw(const std::string& name, char fill = 'a', size_t size = 4096) {
    std::filesystem::path path = directory / name;
    std::filesystem::create_directories(path.parent_path());
    std::ofstream(path) << std::string(size, fill);
    return path;
  }

  char first_byte(Disk& disk) {
    ByteVector byte(1);
    loop.run(disk.read(GuestOffset(0), byte));
    return static_cast<char>(byte[0]);
  }

  void set_first_byte(Disk& disk, char value) {
    const ByteVector byte(1, static_cast<uint8_t>(value));
    loop.run(disk.write(GuestOffset(0), byte));
  }

  // Waits for the tasks of each tick before the next.
  void tick(int count) {
    for (int done = 0; done < count; ++done) loop.run(start_tick());
  }

  TemporaryDirectory directory;
  TestRuntime loop;
  ImagePool pool{loop.runtime};

 private:
  Task<> start_tick() {
    pool.tick();
    co_return;
  }
};

}  // namespace diskport::test
