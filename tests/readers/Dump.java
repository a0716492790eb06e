// What Bio-Formats or plain ImageJ sees in a file: `java Dump.java bioformats|imagej FILE PIXELS`.
// Prints a fact on each line, and writes the calibrated pixels to PIXELS as doubles, in the order TZCYX.
import ij.process.ColorProcessor;
import java.io.*;
import java.nio.*;
import loci.formats.*;

public class Dump {
  static final PrintStream facts = new PrintStream(System.out, true, java.nio.charset.StandardCharsets.UTF_8);

  public static void main(String[] arguments) throws Exception {
    try (var pixels = new DataOutputStream(new BufferedOutputStream(new FileOutputStream(arguments[2])))) {
      if (arguments[0].equals("imagej")) imageJ(arguments[1], pixels);
      else bioFormats(arguments[1], pixels);
    }
  }

  static void say(String name, Object... values) {
    facts.print(name);
    for (Object value : values) facts.print("\t" + value);
    facts.println();
  }

  static void imageJ(String path, DataOutputStream pixels) throws IOException {
    var image = new ij.io.Opener().openImage(new File(path).getAbsolutePath());
    var scale = image.getCalibration();
    boolean isRgb = image.getBitDepth() == 24;
    int channels = isRgb ? 3 : image.getNChannels();
    say("shape", image.getNFrames(), image.getNSlices(), channels, image.getHeight(), image.getWidth());
    say("steps", scale.frameInterval, scale.pixelDepth, scale.pixelHeight, scale.pixelWidth);
    say("unit", scale.getUnit());
    say("names", java.util.Arrays.copyOf(image.getStack().getSliceLabels(), image.getNChannels(), Object[].class));
    for (int plane = 1; plane <= image.getStackSize(); plane++) {
      var all = image.getStack().getProcessor(plane);
      for (int sample = 1; sample <= (isRgb ? 3 : 1); sample++) {
        var one = isRgb ? ((ColorProcessor) all).getChannel(sample, null) : all;
        for (int at = 0; at < one.getPixelCount(); at++) pixels.writeDouble(scale.getCValue((double) one.getf(at)));
      }
    }
  }

  static void bioFormats(String path, DataOutputStream pixels) throws Exception {
    loci.common.DebugTools.setRootLevel("OFF");
    var reader = new ChannelSeparator(new ImageReader());
    var store = MetadataTools.createOMEXMLMetadata();
    reader.setMetadataStore(store);
    reader.setFlattenedResolutions(false);
    reader.setId(path);
    say("shape", reader.getSizeT(), reader.getSizeZ(), reader.getSizeC(), reader.getSizeY(), reader.getSizeX());
    say("series", reader.getSeriesCount());
    say("levels", reader.getResolutionCount());
    say("steps", value(store.getPixelsTimeIncrement(0)), value(store.getPixelsPhysicalSizeZ(0)),
        value(store.getPixelsPhysicalSizeY(0)), value(store.getPixelsPhysicalSizeX(0)));
    var names = new Object[store.getChannelCount(0)];
    for (int c = 0; c < names.length; c++) names[c] = store.getChannelName(0, c);
    say("names", names);
    for (int t = 0; t < reader.getSizeT(); t++)
      for (int z = 0; z < reader.getSizeZ(); z++)
        for (int c = 0; c < reader.getSizeC(); c++) {
          var plane = ByteBuffer.wrap(reader.openBytes(reader.getIndex(z, c, t)));
          plane.order(reader.isLittleEndian() ? ByteOrder.LITTLE_ENDIAN : ByteOrder.BIG_ENDIAN);
          while (plane.hasRemaining()) pixels.writeDouble(next(plane, reader.getPixelType()));
        }
  }

  static double next(ByteBuffer plane, int type) {
    if (type == FormatTools.UINT8) return plane.get() & 0xFF;
    if (type == FormatTools.UINT16) return plane.getShort() & 0xFFFF;
    if (type == FormatTools.INT16) return plane.getShort();
    return type == FormatTools.FLOAT ? plane.getFloat() : plane.getDouble();
  }

  static Object value(ome.units.quantity.Quantity quantity) {
    return quantity == null ? "nan" : quantity.value();
  }
}
