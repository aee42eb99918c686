#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

// Implements Driver::recover().
Task<> recover_image(ImageFiles files, OpenContext context, const JournalContents& journal);

}  // namespace diskport::qcow2
