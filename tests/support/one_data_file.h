#pragma once

#include "formats/driver/driver.h"

namespace diskport::test {

// Answers every name with the same file.
class OneDataFile final : public NamedFileOpener {
 public:
  explicit OneDataFile(std::shared_ptr<File> file) : file_(std::move(file)) {}

  std::shared_ptr<File> open(const std::string& /*name*/) const override { return file_; }

 private:
  const std::shared_ptr<File> file_;
};

}  // namespace diskport::test
